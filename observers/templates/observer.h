/* Observer: $title. Written by cbp-opt; research software, not a medical device.
 *
 * Signals, in order: $signals.
 * Results, in order, each with the samples by which it is late: $results.
 */
#ifndef ${NAME}_H
#define ${NAME}_H

#define ${NAME}_SIGNALS $signal_count
#define ${NAME}_RESULTS $result_count
#define ${NAME}_WINDOW $width
#define ${NAME}_ORDER $order
#define ${NAME}_WATCHED $watched  /* the last signals, which are known inputs that may jump */

#ifdef __cplusplus
extern "C" {
#endif

typedef $real ${name}_real;

typedef struct {
    ${name}_real window[${NAME}_WINDOW][${NAME}_SIGNALS];
#if ${NAME}_ORDER
    ${name}_real x[${NAME}_ORDER];
#endif
#if ${NAME}_WATCHED
    struct { ${name}_real largest, last, before, bends[$bends]; } known[${NAME}_WATCHED];
#endif
    long oldest, waiting;
    int started;
} ${name}_state;

/* Start as if the signals had always been `past`; zeros are a plant at rest. Results then wait for
 * $wait samples. With a null pointer the past is unknown, and they wait $unsettled, until it is forgotten.
 */
void ${name}_init(${name}_state *s, const ${name}_real *past);

/* Take one sample of each signal. Returns 1 if `results` are valid, and 0 while they wait. A sample that is
 * $invalid gives 0 too, and starts the observer afresh with an unknown past. They also wait
 * after a jump in a continuous plant's known input.
 */
int ${name}_step(${name}_state *s, const ${name}_real *signals, ${name}_real *results);

#ifdef __cplusplus
}
#endif

#endif
