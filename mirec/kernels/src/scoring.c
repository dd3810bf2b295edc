/* The light scorer, CAR and the utilities. `mirec/kernels/fallback.py` describes each kernel. */

#include <math.h>
#include <string.h>

#include "utility.h"
#include "vectors.h"

/* As in `fallback.py`. */
enum { PLACED, REMAINING, LAST, CONSTANT, VIEWER, CONTEXTS };
#define TARGETS_AT_ONCE MAX_VECTORS

VECTORISED KERNEL(light_outputs) {
    Call call;
    begin_call(&call, arguments, count);
    const float *weights = read_input(&call, "weights", FLOAT32, "ow");
    const float *candidates = read_input(&call, "candidates", FLOAT32, "nd");
    const float *match = read_input(&call, "match", FLOAT32, "nm");
    const float *viewer = read_input(&call, "viewer", FLOAT32, "ed");
    const float *history = read_input(&call, "history", FLOAT32, "bd");
    float *outputs = read_output(&call, "outputs", FLOAT32, "on");
    const Py_ssize_t size = length(&call, 'd');
    const Py_ssize_t match_width = length(&call, 'm');
    const Py_ssize_t total = length(&call, 'n');
    require(&call, length(&call, 'e') == 1 && length(&call, 'w') == match_width + 5 * size + 1,
            "the arrays do not fit together");
    float *pooled = scratch(&call, 2 * size * sizeof(float));
    if (call.failed) return end_call(&call, 0);

    for (Py_ssize_t behaviour = 0; behaviour < length(&call, 'b'); behaviour++) {
        add_scaled(pooled, 1 / sqrtf(length(&call, 'b')), history + behaviour * size, size);
    }
    float *folded = pooled + size;
    for (Py_ssize_t output = 0; output < length(&call, 'o'); output++, weights += length(&call, 'w')) {
        const float *blocks = weights + match_width;
        for (Py_ssize_t at = 0; at < size; at++) {
            folded[at] = blocks[at] + blocks[size + at] * viewer[at] + blocks[2 * size + at] * pooled[at];
        }
        const float bias =
            dot(blocks + 3 * size, viewer, size) + dot(blocks + 4 * size, pooled, size) + blocks[5 * size];
        for (Py_ssize_t candidate = 0; candidate < total; candidate++) {
            outputs[output * total + candidate] = bias + dot(folded, candidates + candidate * size, size) +
                                                  dot(weights, match + candidate * match_width, match_width);
        }
    }
    return end_call(&call, 0);
}

KERNEL(pad_lists) {
    Call call;
    begin_call(&call, arguments, count);
    const float *candidates = read_input(&call, "candidates", FLOAT32, "nd");
    const int64_t *sizes = read_input(&call, "sizes", INT64, "c");
    float *lists = read_output(&call, "lists", FLOAT32, "cld");
    float *listed = read_output(&call, "listed", FLOAT32, "cel");
    const Py_ssize_t size = length(&call, 'd');
    const Py_ssize_t longest = length(&call, 'l');
    require(&call, length(&call, 'e') == 1, "listed must be [channels, 1, longest]");
    Py_ssize_t start = 0;
    for (Py_ssize_t channel = 0; !call.failed && channel < length(&call, 'c'); channel++) {
        require_index(&call, sizes[channel], 0, length(&call, 'n') - start + 1);
        if (call.failed) break;
        const Py_ssize_t kept = sizes[channel] < longest ? sizes[channel] : longest;
        memcpy(lists + channel * longest * size, candidates + start * size, kept * size * sizeof(float));
        memset(lists + (channel * longest + kept) * size, 0, (longest - kept) * size * sizeof(float));
        for (Py_ssize_t rank = 0; rank < longest; rank++) listed[channel * longest + rank] = rank < kept;
        start += sizes[channel];
    }
    return end_call(&call, 0);
}

VECTORISED KERNEL(car_outputs) {
    Call call;
    begin_call(&call, arguments, count);
    const float *products = read_input(&call, "products", FLOAT32, "vdkh");
    const float *context_weights = read_input(&call, "context_weights", FLOAT32, "cdh");
    const float *pcr_weights = read_input(&call, "pcr_weights", FLOAT32, "oh");
    const float *slot_biases = read_input(&call, "slot_biases", FLOAT32, "sh");
    const float *last_layer = read_input(&call, "last_layer", FLOAT32, "oh");
    const float *columns = read_input(&call, "columns", FLOAT32, "rn");
    const float *contexts = read_input(&call, "contexts", FLOAT32, "cd");
    const int64_t slot = read_integer(&call);
    const float *effects = read_input(&call, "effects", FLOAT32, "xn");
    const float *live = read_input(&call, "live", FLOAT32, "yn");
    float *outputs = read_output(&call, "outputs", FLOAT32, "on");
    const Py_ssize_t size = length(&call, 'd');
    const Py_ssize_t units = length(&call, 'h');
    const Py_ssize_t total = length(&call, 'n');
    const Py_ssize_t vector_rows = length(&call, 'v') * size;
    const Py_ssize_t rows = vector_rows + length(&call, 'o') + 1;
    require(&call, length(&call, 'r') == rows && length(&call, 'k') <= length(&call, 'c'),
            "the arrays do not fit together");
    require_index(&call, slot, 0, length(&call, 's'));
    require_index(&call, length(&call, 'x'), 0, length(&call, 'o') + 1);
    require_index(&call, length(&call, 'y'), 0, length(&call, 'o') + 1);
    float *matrix = scratch(&call, (rows + TARGETS_AT_ONCE) * units * sizeof(float));
    if (call.failed) return end_call(&call, 0);

    for (Py_ssize_t row = 0; row < vector_rows; row++) {
        add_product(matrix + row * units, contexts + row % size, size,
                    products + row * length(&call, 'k') * units, length(&call, 'k'), units);
    }
    memcpy(matrix + vector_rows * units, pcr_weights, length(&call, 'o') * units * sizeof(float));
    float *bias = matrix + (rows - 1) * units;
    memcpy(bias, slot_biases + slot * units, units * sizeof(float));
    add_product(bias, contexts, 1, context_weights, length(&call, 'c') * size, units);
    float *hidden = bias + units;
    for (Py_ssize_t first = 0; first < total; first += TARGETS_AT_ONCE) {
        const Py_ssize_t targets = total - first < TARGETS_AT_ONCE ? total - first : TARGETS_AT_ONCE;
        memset(hidden, 0, TARGETS_AT_ONCE * units * sizeof(float));
        if (targets == TARGETS_AT_ONCE) {
            add_products(hidden, columns + first, TARGETS_AT_ONCE, total, matrix, rows, units);
        } else {
            for (int target = 0; target < targets; target++) {
                add_product(hidden + target * units, columns + first + target, total, matrix, rows, units);
            }
        }
        relu(hidden, targets * units);
        for (Py_ssize_t output = 0; output < length(&call, 'o'); output++) {
            for (int target = 0; target < targets; target++) {
                const Py_ssize_t at = output * total + first + target;
                outputs[at] = columns[vector_rows * total + at] +
                              dot(last_layer + output * units, hidden + target * units, units);
            }
        }
    }
    add_scaled(outputs, 1, effects, length(&call, 'x') * total);
    add_scaled(outputs, 1, live, length(&call, 'y') * total);
    return end_call(&call, 0);
}

KERNEL(update_contexts) {
    Call call;
    begin_call(&call, arguments, count);
    const float *candidates = read_input(&call, "candidates", FLOAT32, "nd");
    const int64_t candidate = read_integer(&call);
    const float placed = read_integer(&call);
    const float remaining = read_integer(&call);
    float *contexts = read_output(&call, "contexts", FLOAT32, "cd");
    const Py_ssize_t size = length(&call, 'd');
    require(&call, length(&call, 'c') == CONTEXTS, "contexts has the wrong number of rows");
    require_index(&call, candidate, 0, length(&call, 'n'));
    if (call.failed) return end_call(&call, 0);

    const float still_remaining = remaining > 1 ? remaining - 1 : 1;
    for (Py_ssize_t at = 0; at < size; at++) {
        const float item = contexts[LAST * size + at] = candidates[candidate * size + at];
        contexts[PLACED * size + at] = (placed * contexts[PLACED * size + at] + item) / (placed + 1);
        contexts[REMAINING * size + at] =
            (remaining * contexts[REMAINING * size + at] - item) / still_remaining;
    }
    return end_call(&call, 0);
}

KERNEL(utilities) {
    Call call;
    begin_call(&call, arguments, count);
    const float *slopes = read_input(&call, "slopes", FLOAT32, "o");
    const int64_t *terms = read_input(&call, "terms", INT64, "tp");
    const double *weights = read_input(&call, "weights", FLOAT64, "t");
    const bool has_views = read_integer(&call);
    const float *offsets = read_input(&call, "offsets", FLOAT32, "sro");
    const int64_t slot = read_integer(&call);
    const float *outputs = read_input(&call, "outputs", FLOAT32, "on");
    const int64_t *targets = read_input(&call, "targets", INT64, "n");
    const int64_t *channel_rows = read_input(&call, "channel_rows", INT64, "a");
    double *utility = read_output(&call, "utility", FLOAT64, "a");
    double *seen = read_output(&call, "seen", FLOAT64, "a");
    const Py_ssize_t total = length(&call, 'n');
    const Py_ssize_t heads = length(&call, 'o');
    require(&call, length(&call, 'p') == 2 && heads > 0, "the arrays do not fit together");
    require_indices(&call, terms, 2 * length(&call, 't'), 0, heads);
    require_index(&call, slot, 0, length(&call, 's'));
    require_indices(&call, targets, total, 0, length(&call, 'a'));
    float *calibrated = scratch(&call, heads * sizeof(float));
    bool finite = true;
    for (Py_ssize_t index = 0; index < total && !call.failed; index++) {
        const int64_t candidate = targets[index];
        require_index(&call, channel_rows[candidate], 0, length(&call, 'r'));
        if (call.failed) break;
        const float *offset = offsets + (slot * length(&call, 'r') + channel_rows[candidate]) * heads;
        for (Py_ssize_t output = 0; output < heads; output++)
            calibrated[output] = slopes[output] * outputs[output * total + index] + offset[output];
        seen[candidate] = has_views ? sigmoid(calibrated[0]) : 1;
        utility[candidate] = utility_of(calibrated, terms, weights, length(&call, 't'));
        for (Py_ssize_t output = 0; output < heads; output++)
            finite &= isfinite(outputs[output * total + index]) != 0;
    }
    return end_call(&call, finite);
}
