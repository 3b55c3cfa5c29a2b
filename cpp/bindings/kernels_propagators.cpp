// The vector code that moves kets between jumps.
#include "cqtraj/engine/propagators/propagators.hpp"

namespace cqtraj::detail {

template std::unique_ptr<Propagator<kWide>> make_propagator(Batch<kWide>&);
template std::unique_ptr<Propagator<kNarrow>> make_propagator(Batch<kNarrow>&);

}  // namespace cqtraj::detail
