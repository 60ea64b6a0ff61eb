// Compiled once for each instruction set, named by JG_ISA. The routines have internal linkage and
// use no standard library, so the linker cannot hand one set's code to another.
#include "bytecode_loops.h"
#include "factor.h"
#include "inverse.h"
#include "solve.h"
#include "tape.h"

#define JG_QUOTE(name) #name
#define JG_NAME(name) JG_QUOTE(name)

namespace jg {
extern const InstructionSet JG_ISA;
const InstructionSet JG_ISA = {
    JG_NAME(JG_ISA),
    {factor<float>, forward<float>, backward<float>, invert<float>, run<float>},
    {factor<double>, forward<double>, backward<double>, invert<double>, run<double>},
    bytecode::find_loop};
}  // namespace jg
