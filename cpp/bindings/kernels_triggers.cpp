// The vector code of triggers.
#include "cqtraj/engine/channels/triggers.hpp"

namespace cqtraj::detail {

template std::unique_ptr<TriggerWatch<kWide>> make_trigger_watch(Batch<kWide>&, Listener<kWide>&);
template std::unique_ptr<TriggerWatch<kNarrow>> make_trigger_watch(Batch<kNarrow>&, Listener<kNarrow>&);

}  // namespace cqtraj::detail
