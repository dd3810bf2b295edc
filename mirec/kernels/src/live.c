/* The offsets and predictions of live learning. `mirec/kernels/fallback.py` describes each kernel. */

#include <math.h>
#include <string.h>

#include "vectors.h"

/* As in `fallback.py`. */
enum { WEIGHTED_SUM, PRECISION };
#define MAX_OFFSET 3
#define USER_PRECISION 4
#define AFFINITY_PRECISION 12
#define ITEM_COLUMNS 4
/* `AGE_GROUP_ENDS` starts at this, and doubles. */
#define FIRST_AGE (3 * 3600)
#define AGE_GROUPS 8

INLINE Py_ssize_t age_group(double age) {
    Py_ssize_t group = 0;
    for (double end = FIRST_AGE; age >= end && group + 1 < AGE_GROUPS; end *= 2) group++;
    return group;
}

/* One action's offset, from the part `left` of a row's evidence, [2, actions]. */
INLINE float offset_of(const float *evidence, Py_ssize_t actions, Py_ssize_t action, float left,
                       float prior) {
    const float precision = prior + left * evidence[PRECISION * actions + action];
    const float offset = left * evidence[WEIGHTED_SUM * actions + action] / precision;
    return offset < -MAX_OFFSET ? -MAX_OFFSET : offset > MAX_OFFSET ? MAX_OFFSET : offset;
}

INLINE float fading(double age, double half_life) { return age > 0 ? exp2f(-age / half_life) : 1; }

/* `find` for many tokens. All take each step of the bisection together, so their waits for memory overlap.
 * `found` must start as zeros. */
INLINE void find_all(const uint32_t *sorted, Py_ssize_t size, const uint32_t *tokens, Py_ssize_t count,
                     uint32_t *found) {
    for (; size > 1; size -= size / 2) {
        for (Py_ssize_t at = 0; at < count; at++)
            found[at] += (sorted[found[at] + size / 2] <= tokens[at]) * (size / 2);
    }
    for (Py_ssize_t at = 0; at < count; at++) found[at] *= sorted[found[at]] == tokens[at];
}

KERNEL(live_offsets) {
    Call call;
    begin_call(&call, arguments, count);
    const uint32_t *tokens = read_input(&call, "tokens", UINT32, "t");
    const float *evidence = read_input(&call, "evidence", FLOAT32, "tea");
    const double *times = read_input(&call, "times", FLOAT64, "t");
    const double *first_seen = read_input(&call, "first_seen", FLOAT64, "t");
    const double *parameters = read_input(&call, "parameters", FLOAT64, "p");
    const float *age_offsets = read_input(&call, "age_offsets", FLOAT32, "ga");
    const float *user_evidence = read_input(&call, "user_evidence", FLOAT32, "rea");
    const float *signs = read_input(&call, "signs", FLOAT32, "a");
    const float *slopes = read_input(&call, "slopes", FLOAT32, "o");
    const float *rows = read_input(&call, "rows", FLOAT32, "nw");
    const int64_t first_column = read_integer(&call);
    const int64_t *channel_rows = read_input(&call, "channel_rows", INT64, "n");
    float *offsets = read_output(&call, "offsets", FLOAT32, "on");
    const Py_ssize_t actions = length(&call, 'a');
    const Py_ssize_t total = length(&call, 'n');
    const bool has_user = length(&call, 'r') > 0;
    require(&call,
            length(&call, 't') > 0 && length(&call, 'e') == 2 && length(&call, 'p') == 4 &&
                length(&call, 'g') == AGE_GROUPS && length(&call, 'o') > actions,
            "the arrays do not fit together");
    require_index(&call, first_column, 0, length(&call, 'w') - ITEM_COLUMNS + 1);
    if (has_user) require_indices(&call, channel_rows, total, 0, length(&call, 'r') - 1);
    const size_t user_bytes = (1 + length(&call, 'r')) * actions * sizeof(float);
    uint32_t *items = scratch(&call, 2 * total * sizeof(uint32_t) + user_bytes);
    if (call.failed) return end_call(&call, 0);

    uint32_t *found = items + total;
    float *user_offsets = (float *)(found + total);
    for (Py_ssize_t candidate = 0; candidate < total; candidate++) {
        const float *columns = rows + candidate * length(&call, 'w') + first_column;
        items[candidate] = (uint32_t)columns[0] << 16 | (uint32_t)columns[1];
    }
    find_all(tokens, length(&call, 't'), items, total, found);
    for (Py_ssize_t candidate = 0; candidate < total; candidate++) {
        __builtin_prefetch(evidence + 2 * found[candidate] * actions);
        __builtin_prefetch(times + found[candidate]);
        __builtin_prefetch(first_seen + found[candidate]);
    }

    const double now = parameters[0];
    const double half_life = parameters[1];
    const float explore = parameters[2];
    const float user_left = fading(now - parameters[3], half_life);
    for (Py_ssize_t row = 0; row < length(&call, 'r'); row++) {
        const float prior = row ? AFFINITY_PRECISION : USER_PRECISION;
        for (Py_ssize_t action = 0; action < actions; action++) {
            user_offsets[row * actions + action] =
                offset_of(user_evidence + 2 * row * actions, actions, action, user_left, prior);
        }
    }
    memset(offsets, 0, length(&call, 'o') * total * sizeof(float));
    for (Py_ssize_t candidate = 0; candidate < total; candidate++) {
        const float *columns = rows + candidate * length(&call, 'w') + first_column;
        const Py_ssize_t row = found[candidate];
        const float left = row ? fading(now - times[row], half_life) : 0;
        const float *sums = evidence + 2 * row * actions;
        const Py_ssize_t group = age_group(now - fmin(row ? first_seen[row] : INFINITY, columns[3]));
        float best_known = 0;
        for (Py_ssize_t action = 0; explore && action < actions; action++)
            best_known = fmaxf(best_known, sums[PRECISION * actions + action]);
        const float bonus = explore ? explore / sqrtf(columns[2] + left * best_known) : 0;
        const float *affinity = user_offsets + (has_user ? 1 + channel_rows[candidate] : 0) * actions;
        for (Py_ssize_t action = 0; action < actions; action++) {
            const float offset = offset_of(sums, actions, action, left, columns[2]) + signs[action] * bonus +
                                 age_offsets[group * actions + action] + user_offsets[action] +
                                 affinity[action];
            offsets[(1 + action) * total + candidate] = offset / slopes[1 + action];
        }
    }
    return end_call(&call, 0);
}

KERNEL(page_predictions) {
    Call call;
    begin_call(&call, arguments, count);
    const float *slopes = read_input(&call, "slopes", FLOAT32, "o");
    const float *offsets = read_input(&call, "offsets", FLOAT32, "sro");
    const float *outputs = read_input(&call, "outputs", FLOAT32, "pon");
    const float *live = read_input(&call, "live", FLOAT32, "yn");
    const int64_t *targets = read_input(&call, "targets", INT64, "n");
    const int64_t *channel_rows = read_input(&call, "channel_rows", INT64, "a");
    const float *rows = read_input(&call, "rows", FLOAT32, "aw");
    const int64_t first_column = read_integer(&call);
    const double now = read_integer(&call);
    const bool times_seen = read_integer(&call);
    const int64_t *page = read_input(&call, "page", INT64, "ep");
    float *values = read_output(&call, "values", FLOAT32, "pv");
    int64_t *items = read_output(&call, "items", INT64, "tp");
    const Py_ssize_t slots = length(&call, 'p');
    const Py_ssize_t heads = length(&call, 'o');
    const Py_ssize_t total = length(&call, 'n');
    require(&call, length(&call, 'e') == 2 && length(&call, 't') == 3, "the arrays do not fit together");
    require_index(&call, length(&call, 'v'), 1, heads + 1);
    require_index(&call, first_column, 0, length(&call, 'w') - ITEM_COLUMNS + 1);
    require_indices(&call, page, slots, 0, length(&call, 'a'));
    if (!call.failed) require_indices(&call, page + slots, slots, 0, length(&call, 's'));
    for (Py_ssize_t slot = 0; slot < slots && !call.failed; slot++, values += length(&call, 'v')) {
        const int64_t candidate = page[slot];
        Py_ssize_t column = 0;
        while (column < total && targets[column] != candidate) column++;
        require_index(&call, column, 0, total);
        require_index(&call, channel_rows[candidate], 0, length(&call, 'r'));
        if (call.failed) break;
        const Py_ssize_t offset_row = page[slots + slot] * length(&call, 'r') + channel_rows[candidate];
        for (Py_ssize_t output = 0; output < length(&call, 'v'); output++) {
            const float added = output < length(&call, 'y') ? live[output * total + column] : 0;
            const float own = outputs[(slot * heads + output) * total + column] - added;
            values[output] = slopes[output] * own + offsets[offset_row * heads + output];
            if (output == 0 || !times_seen) continue;
            const double against = exp(-values[output]);
            values[output] = -log(against + exp(-values[0]) * (1 + against));
        }
        const float *columns = rows + candidate * length(&call, 'w') + first_column;
        values[0] = columns[2];
        items[slot] = (int64_t)columns[0] << 16 | (int64_t)columns[1];
        items[slots + slot] = channel_rows[candidate];
        items[2 * slots + slot] = age_group(now - columns[3]);
    }
    return end_call(&call, 0);
}
