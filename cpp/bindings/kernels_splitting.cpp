// The vector code of monitors and noise.
#include "cqtraj/integrators/strang.hpp"

namespace cqtraj::detail {

template std::unique_ptr<Splitter<kWide>> make_splitter(Batch<kWide>&, const Lanes<kWide>&);
template std::unique_ptr<Splitter<kNarrow>> make_splitter(Batch<kNarrow>&, const Lanes<kNarrow>&);

}  // namespace cqtraj::detail
