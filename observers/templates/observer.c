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
        for (int i = 0; i < ${NAME}_SIGNALS; i++) s->window[k][i] = past[i];
#if ${NAME}_ORDER
    for (int i = 0; i < ${NAME}_ORDER; i++) {
        s->x[i] = 0;
        for (int j = 0; j < ${NAME}_SIGNALS; j++) s->x[i] += STEADY[i][j] * past[j];
    }
#endif
#if ${NAME}_WATCHED
    for (int i = 0; i < ${NAME}_WATCHED; i++) {
        s->known[i].largest = 0;
        s->known[i].last = s->known[i].before = past[${NAME}_SIGNALS - ${NAME}_WATCHED + i];
        for (int j = 0; j < $bends; j++) s->known[i].bends[j] = 0;
    }
#endif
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
    for (int r = 0; r < ${NAME}_RESULTS; r++) results[r] = over_window(s, D[r]);
#if ${NAME}_ORDER
    ${name}_real next[${NAME}_ORDER];
    for (int i = 0; i < ${NAME}_ORDER; i++) {
        next[i] = over_window(s, B[i]);
        for (int j = 0; j < ${NAME}_ORDER; j++) next[i] += A[i][j] * s->x[j];
        for (int r = 0; r < ${NAME}_RESULTS; r++) results[r] += C[r][i] * s->x[i];
    }
    for (int i = 0; i < ${NAME}_ORDER; i++) s->x[i] = next[i];
#endif
#if ${NAME}_WATCHED
    /* A known input jumped if it bends far more than it mostly did. The samples do not say when. */
    for (int i = 0; i < ${NAME}_WATCHED; i++) {
        ${name}_real now = signals[${NAME}_SIGNALS - ${NAME}_WATCHED + i], *bends = s->known[i].bends;
        ${name}_real bend = magnitude(now - 2 * s->known[i].last + s->known[i].before);
        int smaller = 0;
        for (int j = 0; j < $bends; j++) {
            smaller += $ratio * bends[j] < bend;
            bends[j] = j + 1 < $bends ? bends[j + 1] : bend;
        }
        if (magnitude(now) > s->known[i].largest) s->known[i].largest = magnitude(now);
        s->known[i].before = s->known[i].last;
        s->known[i].last = now;
        if (2 * smaller > $bends && $slight * bend > s->known[i].largest && bend > HARMLESS[0][i])
            s->waiting = s->waiting > $jump_wait ? s->waiting : $jump_wait;
    }
#endif
    if (s->waiting == 0) return 1;
    s->waiting--;
    return 0;
}
