// The vector code that solves the equations between jumps.
#include "cqtraj/engine/propagators/flows.hpp"

namespace cqtraj::detail {

template std::unique_ptr<Flow<kWide>> make_flow(Batch<kWide>&);
template std::unique_ptr<Flow<kWide>> make_runge_kutta(const FieldPlan&, const Lanes<kWide>*, const Adaptive&, Extent);
template std::unique_ptr<Flow<kNarrow>> make_flow(Batch<kNarrow>&);
template std::unique_ptr<Flow<kNarrow>> make_runge_kutta(const FieldPlan&, const Lanes<kNarrow>*, const Adaptive&,
                                                         Extent);

}  // namespace cqtraj::detail
