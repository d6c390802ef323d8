#include "$name.h"

$tables
static ${name}_real magnitude(${name}_real value)
{
    return value < 0 ? -value : value;
}

static ${name}_real over_window(const ${name}_state *s, const ${name}_real *weights)
{
    ${name}_real sum = 0;
    long k = s->oldest;
    for (long lag = 0; lag < ${NAME}_WINDOW; lag++) {
        for (int i = 0; i < ${NAME}_SIGNALS; i++) sum += *weights++ * s->window[k][i];
        if (++k == ${NAME}_WINDOW) k = 0;
    }
    return sum;
}

static void hold(${name}_state *s, const ${name}_real *past)
{
    for (long k = 0; k < ${NAME}_WINDOW; k++)
        for (int i = 0; i < ${NAME}_SIGNALS; i++) s->window[k][i] = past[i];$state_init$jump_init
    s->oldest = 0;
    s->started = 1;
}

void ${name}_init(${name}_state *s, const ${name}_real *past)
{
    s->started = 0;
    s->waiting = past ? $wait : $unsettled;
    if (past) hold(s, past);
}

int ${name}_step(${name}_state *s, const ${name}_real *signals, ${name}_real *results)
{
    for (int i = 0; i < ${NAME}_SIGNALS; i++)
        if (!(magnitude(signals[i]) <= RANGES[0][i])) {
            ${name}_init(s, 0);
            return 0;
        }
    if (!s->started) hold(s, signals);
    for (int i = 0; i < ${NAME}_SIGNALS; i++) s->window[s->oldest][i] = signals[i];
    if (++s->oldest == ${NAME}_WINDOW) s->oldest = 0;
    for (int r = 0; r < ${NAME}_RESULTS; r++) results[r] = over_window(s, D[r]);$state_step$jump_step
    if (s->waiting == 0) return 1;
    s->waiting--;
    return 0;
}
