#include <xsimd/xsimd.hpp>

#include "kernels.hpp"

namespace glmfast {

namespace baseline {
extern const Kernels kernels;
}
namespace avx2 {
extern const Kernels kernels;
}
namespace avx512 {
extern const Kernels kernels;
}

std::vector<InstructionSet> available_instruction_sets() {
    std::vector<InstructionSet> sets{{"baseline", &baseline::kernels}};
#ifdef GLMFAST_X86
    const auto processor = xsimd::available_architectures();
    if (processor.has(xsimd::fma3<xsimd::avx2>{})) {
        sets.push_back({"avx2", &avx2::kernels});
        if (processor.has(xsimd::avx512cd{}) && processor.has(xsimd::avx512dq{})) {
            sets.push_back({"avx512", &avx512::kernels});
        }
    }
#endif
    return sets;
}

}  // namespace glmfast
