/* Tells Python the sizes of what it passes to a compiled controller. */
#include "${name}.h"

int koopman_control_sizes[3] = {
    (int)(sizeof(${name}_state) / sizeof(double)) + 1, ${PREFIX}_MEASUREMENTS, ${PREFIX}_INPUTS
};
