/* The effects of neighbours on each other. `mirec/kernels/fallback.py` describes each kernel. */

#include <math.h>
#include <string.h>

#include "utility.h"
#include "vectors.h"

/* As in `fallback.py`. */
#define CONTENDERS 6
#define NEXT_SLOT_WEIGHT 0.9

/* log2(1 + how many of one field's keys an item has in common with a placed one). */
INLINE float shared_keys(const float *keys, const float *placed, int64_t start, int64_t stop) {
    int matches = 0;
    for (int64_t key = start; key < stop; key++) {
        bool found = false;
        for (int64_t other = start; other < stop; other++) found |= keys[key] == placed[other];
        matches += found && keys[key] != 0;
    }
    return matches < 2 ? matches : log2f(1 + matches);
}

/* Writes the indices of the targets with the best finite scores, best first, and returns their number. */
static int find_contenders(const double *scores, const int64_t *targets, Py_ssize_t total,
                           Py_ssize_t contenders[CONTENDERS + 1]) {
    int found = 0;
    for (Py_ssize_t index = 0; index < total; index++) {
        const double score = scores[targets[index]];
        if (!isfinite(score)) continue;
        int rank = found;
        for (; rank > 0 && scores[targets[contenders[rank - 1]]] < score; rank--)
            contenders[rank] = contenders[rank - 1];
        contenders[rank] = index;
        found += found < CONTENDERS;
    }
    return found;
}

KERNEL(add_neighbour) {
    Call call;
    begin_call(&call, arguments, count);
    const float *weights = read_input(&call, "weights", FLOAT32, "dfo");
    const int64_t *key_starts = read_input(&call, "key_starts", INT64, "s");
    const float *keys = read_input(&call, "keys", FLOAT32, "nk");
    const float *placed = read_input(&call, "placed", FLOAT32, "k");
    float *effects = read_output(&call, "effects", FLOAT32, "don");
    const Py_ssize_t distances = length(&call, 'd');
    const Py_ssize_t fields = length(&call, 'f');
    const Py_ssize_t heads = length(&call, 'o');
    const Py_ssize_t total = length(&call, 'n');
    require(&call, distances > 0 && length(&call, 's') == fields + 1, "the arrays do not fit together");
    require_indices(&call, key_starts, fields + 1, 0, length(&call, 'k') + 1);
    if (call.failed) return end_call(&call, 0);

    const Py_ssize_t per_slot = heads * total;
    memmove(effects, effects + per_slot, (distances - 1) * per_slot * sizeof(float));
    memset(effects + (distances - 1) * per_slot, 0, per_slot * sizeof(float));
    for (Py_ssize_t target = 0; target < total; target++, keys += length(&call, 'k')) {
        for (Py_ssize_t field = 0; field < fields; field++) {
            const float shared = shared_keys(keys, placed, key_starts[field], key_starts[field + 1]);
            if (shared == 0) continue;
            for (Py_ssize_t distance = 0; distance < distances; distance++) {
                for (Py_ssize_t output = 0; output < heads; output++) {
                    effects[distance * per_slot + output * total + target] +=
                        shared * weights[(distance * fields + field) * heads + output];
                }
            }
        }
    }
    return end_call(&call, 0);
}

KERNEL(look_ahead) {
    Call call;
    begin_call(&call, arguments, count);
    const float *slopes = read_input(&call, "slopes", FLOAT32, "o");
    const int64_t *terms = read_input(&call, "terms", INT64, "tp");
    const double *term_weights = read_input(&call, "term_weights", FLOAT64, "t");
    const bool has_views = read_integer(&call);
    const float *weights = read_input(&call, "weights", FLOAT32, "dfo");
    const int64_t *key_starts = read_input(&call, "key_starts", INT64, "s");
    const float *keys = read_input(&call, "keys", FLOAT32, "nk");
    const float *effects = read_input(&call, "effects", FLOAT32, "don");
    const float *offsets = read_input(&call, "offsets", FLOAT32, "ro");
    const float *outputs = read_input(&call, "outputs", FLOAT32, "on");
    const int64_t *targets = read_input(&call, "targets", INT64, "n");
    const int64_t *channel_rows = read_input(&call, "channel_rows", INT64, "a");
    const double *price = read_input(&call, "price", FLOAT64, "a");
    const double *scores = read_input(&call, "scores", FLOAT64, "a");
    const Py_ssize_t fields = length(&call, 'f');
    const Py_ssize_t heads = length(&call, 'o');
    const Py_ssize_t total = length(&call, 'n');
    const Py_ssize_t width = length(&call, 'k');
    require(&call,
            length(&call, 'p') == 2 && heads > 0 && length(&call, 'd') > 1 &&
                length(&call, 's') == fields + 1,
            "the arrays do not fit together");
    require_indices(&call, terms, 2 * length(&call, 't'), 0, heads);
    require_indices(&call, key_starts, fields + 1, 0, width + 1);
    require_indices(&call, targets, total, 0, length(&call, 'a'));
    require_indices(&call, channel_rows, length(&call, 'a'), 0, length(&call, 'r'));
    float *next = scratch(&call, heads * sizeof(float));
    if (call.failed) return end_call(&call, 0);

    Py_ssize_t contenders[CONTENDERS + 1];
    const int found = find_contenders(scores, targets, total, contenders);
    int64_t best = -1;
    double best_sum = -INFINITY;
    for (int first = 0; found > 1 && first < found; first++) {
        const float *placed = keys + contenders[first] * width;
        double best_next = -INFINITY;
        for (int second = 0; second < found; second++) {
            if (second == first) continue;
            const Py_ssize_t index = contenders[second];
            for (Py_ssize_t output = 0; output < heads; output++) {
                const Py_ssize_t at = output * total + index;
                next[output] = outputs[at] - effects[at] + effects[heads * total + at];
            }
            for (Py_ssize_t field = 0; field < fields; field++) {
                const float shared =
                    shared_keys(keys + index * width, placed, key_starts[field], key_starts[field + 1]);
                if (shared != 0) add_scaled(next, shared, weights + field * heads, heads);
            }
            const float *offset = offsets + channel_rows[targets[index]] * heads;
            for (Py_ssize_t output = 0; output < heads; output++)
                next[output] = slopes[output] * next[output] + offset[output];
            const double utility = utility_of(next, terms, term_weights, length(&call, 't'));
            const double seen = has_views ? sigmoid(next[0]) : 1;
            best_next = fmax(best_next, seen * (utility - price[targets[index]]));
        }
        const double sum = scores[targets[contenders[first]]] + NEXT_SLOT_WEIGHT * best_next;
        if (sum > best_sum) {
            best_sum = sum;
            best = targets[contenders[first]];
        }
    }
    return end_call(&call, best);
}
