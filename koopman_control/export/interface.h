/*
${about}
 *
${running}
 *
 * The measurements, in order:
${measurements}
 * The inputs of the plant, in order:
${inputs}
 *
 * Call ${name}_init once, and then ${name}_step at each sample. The step always writes an input
 * that is finite and within the law's limits. Controllers with their own states are independent.
 */
#ifndef ${PREFIX}_GENERATED_H
#define ${PREFIX}_GENERATED_H

#define ${PREFIX}_MEASUREMENTS ${measurement_count}
#define ${PREFIX}_INPUTS ${input_count}
#define ${PREFIX}_SAMPLE_TIME ${sample_time} /* 0 if the law has none */
#define ${PREFIX}_STATE_BYTES ${state_bytes} /* with a 32-bit int */

/* The status of a step. Where several apply, it is the largest. */
#define ${PREFIX}_OK 0
/* A solver found no answer. The input is that of the last plan, or of the clipped LQR law. */
#define ${PREFIX}_FALLBACK 1
/* A reference, or a state in a table, is out of range. The nearest or the last good one serves. */
#define ${PREFIX}_OUT_OF_RANGE 2
/* The law overflowed, or left its domain. The last input is repeated. After ${patience} such
 * steps in a row, any estimator and integrators start again from the operating point. */
#define ${PREFIX}_NOT_FINITE 3
/* A measurement is not finite. The last input is repeated, and the state stays as it was. */
#define ${PREFIX}_BAD_MEASUREMENT 4
/* Before the first good step, the last input is that of the operating point. */

#ifdef __cplusplus
extern "C" {
#endif

/* All members are private. Give a large state static storage, and keep it off the stack. */
typedef struct {
    /* These last from step to step. */
${kept}
    /* These are scratch. */
${scratch}
    int indices[${indices}];
} ${name}_state;

void ${name}_init(${name}_state *state);
int ${name}_step(${name}_state *state, const double *measurements, double *u);

#ifdef __cplusplus
}
#endif

#endif
