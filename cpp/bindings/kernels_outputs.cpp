// The vector code that adds up outputs.
#include "cqtraj/observe/recorder.hpp"

namespace cqtraj::detail {

template std::unique_ptr<BlockListener<kWide>> make_recorder(const Plan&, const Readout&, Steps, Notebook&,
                                                             std::atomic<std::uint64_t>&);
template std::unique_ptr<BlockListener<kNarrow>> make_recorder(const Plan&, const Readout&, Steps, Notebook&,
                                                               std::atomic<std::uint64_t>&);

}  // namespace cqtraj::detail
