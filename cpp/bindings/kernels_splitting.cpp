// The vector code of the step under noise.
#include "cqtraj/engine/integrators/splitting.hpp"

namespace cqtraj::detail {

template std::unique_ptr<Stepper<kWide>> make_splitting_stepper(Batch<kWide>&, Listener<kWide>&);
template std::unique_ptr<Stepper<kNarrow>> make_splitting_stepper(Batch<kNarrow>&, Listener<kNarrow>&);

}  // namespace cqtraj::detail
