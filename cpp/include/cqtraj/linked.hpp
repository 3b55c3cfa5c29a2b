// The library is header-only, but the extension modules compile its large parts apart, so that an edit rebuilds little.
// Such a part is declared in one header and defined in another, which only cqtraj.hpp and one source file include.
#pragma once

#ifdef CQTRAJ_SEPARATE_UNITS
#define CQTRAJ_LINKED
#else
#define CQTRAJ_LINKED inline
#endif
