/* The offsets of live learning. `mirec/kernels/fallback.py` describes the kernel. */

#include <math.h>
#include <string.h>

#include "vectors.h"

/* As in `fallback.py`. */
enum { WEIGHTED_SUM, PRECISION };
#define MAX_OFFSET 3
#define ITEM_COLUMNS 3
#define FIRST_AGE (3 * 3600)

KERNEL(live_offsets) {
    Call call;
    begin_call(&call, arguments, count);
    const uint32_t *tokens = read_input(&call, "tokens", UINT32, "t");
    const float *evidence = read_input(&call, "evidence", FLOAT32, "tea");
    const double *times = read_input(&call, "times", FLOAT64, "t");
    const double *first_seen = read_input(&call, "first_seen", FLOAT64, "t");
    const double *parameters = read_input(&call, "parameters", FLOAT64, "p");
    const float *age_offsets = read_input(&call, "age_offsets", FLOAT32, "ga");
    const float *user_offsets = read_input(&call, "user_offsets", FLOAT32, "ra");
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
            length(&call, 't') > 0 && length(&call, 'e') == 2 && length(&call, 'p') == 3 &&
                length(&call, 'g') > 0 && length(&call, 'o') > actions,
            "the arrays do not fit together");
    require_index(&call, first_column, 0, length(&call, 'w') - ITEM_COLUMNS + 1);
    if (has_user) require_indices(&call, channel_rows, total, 0, length(&call, 'r'));
    if (call.failed) return end_call(&call, 0);

    const double now = parameters[0];
    const double half_life = parameters[1];
    const float explore = parameters[2];
    memset(offsets, 0, length(&call, 'o') * total * sizeof(float));
    for (Py_ssize_t candidate = 0; candidate < total; candidate++) {
        const float *columns = rows + candidate * length(&call, 'w') + first_column;
        const uint32_t item = (uint32_t)columns[0] << 16 | (uint32_t)columns[1];
        const Py_ssize_t row = find(tokens, length(&call, 't'), item);
        const float left = row ? exp2f(-fmax(now - times[row], 0) / half_life) : 0;
        const float *sums = evidence + (2 * row + WEIGHTED_SUM) * actions;
        const float *precisions = evidence + (2 * row + PRECISION) * actions;
        const double age = row ? now - first_seen[row] : 0;
        Py_ssize_t group = 0;
        for (double end = FIRST_AGE; age >= end && group + 1 < length(&call, 'g'); end *= 2) group++;
        float best_known = 0;
        for (Py_ssize_t action = 0; action < actions; action++)
            best_known = fmaxf(best_known, precisions[action]);
        const float bonus = explore ? explore / sqrtf(columns[2] + left * best_known) : 0;
        for (Py_ssize_t action = 0; action < actions; action++) {
            float offset = left * sums[action] / (columns[2] + left * precisions[action]);
            offset = fminf(fmaxf(offset, -MAX_OFFSET), MAX_OFFSET) + signs[action] * bonus;
            offset += age_offsets[group * actions + action];
            if (has_user) offset += user_offsets[channel_rows[candidate] * actions + action];
            offsets[(1 + action) * total + candidate] = offset / slopes[1 + action];
        }
    }
    return end_call(&call, 0);
}
