// Writes a program as a function in LLVM's intermediate representation (IR), with the signature of a ProgramEntry.
//
// The text is made of numbers and of the words in this file, so nothing that a user typed can reach it. No instruction
// has a fast-math flag, and LLVM therefore keeps every rounding.
#pragma once

#include <algorithm>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "cqtraj/program/program.hpp"

namespace cqtraj::detail {

class IrWriter {
 public:
  IrWriter(const std::vector<Instruction>& code, int lanes) : code_(code), lanes_(lanes) {}

  std::string module(const std::string& name) {
    for (index_ = 0; index_ < std::ssize(code_); ++index_) write(code_[index_]);
    std::string out;
    for (const std::string& declaration : declarations_) out += declaration;
    // Without the attributes, LLVM would use only half of each AVX-512 register.
    return out + text("define i32 @", name,
                      "(ptr noalias %slots, ptr noalias %constants, i32 %active, i64 %offset) nounwind ",
                      R"("prefer-vector-width"="512" "min-legal-vector-width"="512" {)", "\n%buffer = alloca ",
                      vector("double"), "\n", body_, "ret i32 0\n}\n");
  }

 private:
  static std::string word(int number) { return std::to_string(number); }
  static std::string_view word(std::string_view letters) { return letters; }

  /// Not through a stream, whose locale might group the digits.
  template <class... Parts>
  static std::string text(const Parts&... parts) {
    return joined({word(parts)...});
  }

  static std::string joined(std::initializer_list<std::string_view> parts) {
    std::string out;
    for (const std::string_view part : parts) out += part;
    return out;
  }

  [[nodiscard]] std::string vector(std::string_view element, int count = 0) const {
    return text("<", count == 0 ? lanes_ : count, " x ", element, ">");
  }
  [[nodiscard]] std::string reals(int of) const { return vector(code_[of].is_single ? "float" : "double"); }
  [[nodiscard]] std::string words(int of) const { return vector(code_[of].is_single ? "i32" : "i64"); }

  /// Every instruction's value is kept as real numbers, under this name.
  static std::string name_of(int index) { return "%v" + std::to_string(index); }
  [[nodiscard]] std::string typed(int index) const { return reals(index) + " " + name_of(index); }

  template <class... Parts>
  void line(const Parts&... parts) {
    body_ += text(parts..., "\n");
  }

  /// Returns the name of the result.
  template <class... Parts>
  std::string temporary(const Parts&... parts) {
    std::string name = "%t" + std::to_string(temporaries_++);
    line(name, " = ", parts...);
    return name;
  }

  template <class... Parts>
  void define(const Parts&... parts) {
    line(name_of(index_), " = ", parts...);
  }

  std::string bits(int of) { return temporary("bitcast ", typed(of), " to ", words(of)); }
  void define_by_bits(const std::string& bits) { define("bitcast ", words(index_), " ", bits, " to ", reals(index_)); }
  void define_by_flags(const std::string& flags) {
    define_by_bits(temporary("sext ", vector("i1"), " ", flags, " to ", words(index_)));
  }

  /// A condition, as one bit for each lane.
  std::string flags(int of) { return temporary("icmp slt ", words(of), " ", bits(of), ", zeroinitializer"); }

  /// Goes to one label if the condition holds in any active lane, and else to another. Returns the mask of those lanes.
  std::string branch(int condition, const std::string& any, const std::string& none) {
    std::string mask = temporary("bitcast ", vector("i1"), " ", flags(condition), " to i", lanes_);
    if (lanes_ < 32) mask = temporary("zext i", lanes_, " ", mask, " to i32");
    mask = temporary("and i32 %active, ", mask);
    line("br i1 ", temporary("icmp ne i32 ", mask, ", 0"), ", label %", any, ", label %", none);
    return mask;
  }

  std::string element(std::string_view type, std::string_view array, int number) {
    return temporary("load ", type, ", ptr ", temporary("getelementptr i64, ptr ", array, ", i32 ", number));
  }

  std::string slot(int number) {
    return temporary("getelementptr i8, ptr ", element("ptr", "%slots", number), ", i64 %offset");
  }

  void call_intrinsic(std::string_view function, const std::vector<std::string>& arguments) {
    const std::string type = reals(index_);
    const std::string name = text("@llvm.", function, ".v", lanes_, code_[index_].is_single ? "f32" : "f64");
    std::string types;
    std::string values;
    for (const std::string& argument : arguments) {
      types += (types.empty() ? "" : ", ") + type;
      values += text(values.empty() ? "" : ", ", type, " ", argument);
    }
    declarations_.insert(text("declare ", type, " ", name, "(", types, ")\n"));
    define("call ", type, " ", name, "(", values, ")");
  }

  /// `count` lanes of a vector of `size` doubles, of which lane i is lane `first` + i, or lane 0 where that is outside.
  std::string lanes_of(const std::string& value, int size, int first, int count) {
    std::string picks;
    for (int lane = first; lane < first + count; ++lane)
      picks += text(picks.empty() ? "i32 " : ", i32 ", lane >= 0 && lane < size ? lane : 0);
    const std::string type = vector("double", size);
    return temporary("shufflevector ", type, " ", value, ", ", type, " poison, ", vector("i32", count), " <", picks,
                     ">");
  }

  /// AVX-512 has its estimates for one register at a time.
  void guess(std::string_view function, int of) {
    const std::string name = text("@llvm.x86.avx512.", function, ".pd.512");
    declarations_.insert(text("declare <8 x double> ", name, "(<8 x double>, <8 x double>, i8)\n"));
    std::string whole = "poison";
    for (int first = 0; first < lanes_; first += 8) {
      const std::string part = temporary("call <8 x double> ", name, "(<8 x double> ",
                                         lanes_of(name_of(of), lanes_, first, 8), ", <8 x double> poison, i8 -1)");
      std::string picks;
      for (int lane = 0; lane < lanes_; ++lane)
        picks += text(lane == 0 ? "i32 " : ", i32 ", lane + (lane < first ? 0 : lanes_));
      whole = temporary("shufflevector ", reals(of), " ", whole, ", ", reals(of), " ",
                        lanes_of(part, 8, -first, lanes_), ", ", vector("i32"), " <", picks, ">");
    }
    define("bitcast ", reals(of), " ", whole, " to ", reals(of));
  }

  void write(const Instruction& instruction) {
    const auto [a, b, c] = instruction.in;
    const int number = instruction.number;
    const auto arithmetic = [&](std::string_view op) {
      define(op, " ", typed(instruction.in[0]), ", ", name_of(instruction.in[1]));
    };
    const auto compare = [&](std::string_view test) {
      return temporary("fcmp ", test, " ", typed(instruction.in[0]), ", ", name_of(instruction.in[1]));
    };
    const auto select = [&](const std::string& flags, int yes, int no) {
      define("select ", vector("i1"), " ", flags, ", ", typed(yes), ", ", typed(no));
    };
    const auto integer = [&](std::string_view op, const std::string& right) {
      define_by_bits(temporary(op, " ", words(index_), " ", bits(instruction.in[0]), ", ", right));
    };
    const auto places = [&] { return text("splat (", instruction.is_single ? "i32 " : "i64 ", number, ")"); };
    switch (instruction.code) {
      case Code::kAdd: return arithmetic("fadd");
      case Code::kSub: return arithmetic("fsub");
      case Code::kMul: return arithmetic("fmul");
      case Code::kDiv: return arithmetic("fdiv");
      case Code::kFma: return call_intrinsic("fma", {name_of(a), name_of(b), name_of(c)});
      case Code::kFnma: return call_intrinsic("fma", {temporary("fneg ", typed(a)), name_of(b), name_of(c)});
      case Code::kNegate: return define("fneg ", typed(a));
      case Code::kAbs: return call_intrinsic("fabs", {name_of(a)});
      case Code::kSqrt: return call_intrinsic("sqrt", {name_of(a)});
      case Code::kMin: return select(compare("olt"), a, b);
      case Code::kMax: return select(compare("ogt"), a, b);
      case Code::kLess: return define_by_flags(compare("olt"));
      case Code::kLessEqual: return define_by_flags(compare("ole"));
      case Code::kEqual: return define_by_flags(compare("oeq"));
      case Code::kSelect: return select(flags(a), b, c);
      case Code::kAnd: return integer("and", bits(b));
      case Code::kOr: return integer("or", bits(b));
      case Code::kXor: return integer("xor", bits(b));
      case Code::kAddBits: return integer("add", bits(b));
      case Code::kSubBits: return integer("sub", bits(b));
      case Code::kShiftLeft: return integer("shl", places());
      case Code::kShiftRight: return integer("lshr", places());
      case Code::kCopy: return define("bitcast ", typed(a), " to ", reals(a));
      case Code::kGuessReciprocal: return guess("rcp14", a);
      case Code::kGuessInverseSqrt: return guess("rsqrt14", a);
      case Code::kConvert:
        return define(instruction.is_single ? "fptrunc " : "fpext ", typed(a), " to ", reals(index_));
      case Code::kConvertCondition: return define_by_flags(flags(a));
      case Code::kConstant: return write_constant(instruction);
      case Code::kLoad: return define("load ", reals(index_), ", ptr ", slot(number), ", align 4");
      case Code::kStore: return line("store ", typed(a), ", ptr ", slot(number), ", align 4");
      case Code::kCall:
        line("store ", typed(a), ", ptr %buffer");
        line("call void ", element("ptr", "%constants", number), "(ptr ", element("ptr", "%constants", number + 1),
             ", ptr ", element("ptr", "%constants", number + 2), ", ptr %buffer, i32 ", lanes_, ")");
        return define("load ", reals(index_), ", ptr %buffer");
      case Code::kLoop: return write_loop(number);
      case Code::kCarry: return;
      case Code::kRepeat:
        return line("br label %back", number, "\nback", number, ":\nbr label %test", number, "\nafter", number, ":");
      case Code::kLeave: return line("leave:\nret i32 ", branch(a, "leave", "stay"), "\nstay:");
    }
  }

  void write_constant(const Instruction& instruction) {
    const std::string_view type = instruction.is_single ? "float" : "double";
    const std::string first = temporary("insertelement ", reals(index_), " poison, ", type, " ",
                                        element(type, "%constants", instruction.number), ", i32 0");
    define("shufflevector ", reals(index_), " ", first, ", ", reals(index_), " poison, ", vector("i32"),
           " zeroinitializer");
  }

  void write_loop(int carried) {
    const int loop = index_;
    line("br label %before", loop, "\nbefore", loop, ":\nbr label %test", loop, "\ntest", loop, ":");
    for (int k = loop + 1; k <= loop + carried; ++k) {
      line(name_of(k), " = phi ", reals(k), " [", name_of(code_[k].in[0]), ", %before", loop, "], [",
           name_of(code_[k].in[1]), ", %back", loop, "]");
    }
    branch(loop + 1, text("body", loop), text("after", loop));
    line("body", loop, ":");
  }

  const std::vector<Instruction>& code_;
  int lanes_;
  int index_ = 0;  ///< of the instruction at hand
  int temporaries_ = 0;
  std::set<std::string> declarations_;
  std::string body_;
};

inline std::string llvm_ir(const std::vector<Instruction>& code, int lanes, const std::string& name) {
  return IrWriter(code, lanes).module(name);
}

}  // namespace cqtraj::detail
