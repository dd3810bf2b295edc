/* Choosing candidates for a slot and for the shortlist. `mirec/kernels/fallback.py` describes each kernel. */

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "arguments.h"

KERNEL(slot_scores) {
    Call call;
    begin_call(&call, arguments, count);
    const double *utility = read_input(&call, "utility", FLOAT64, "n");
    const double *seen = read_input(&call, "seen", FLOAT64, "n");
    const double *price = read_input(&call, "price", FLOAT64, "n");
    const bool *available = read_input(&call, "available", BOOL, "n");
    double *scores = read_output(&call, "scores", FLOAT64, "n");
    require(&call, length(&call, 'n') > 0, "there are no candidates");
    if (call.failed) return end_call(&call, 0);

    Py_ssize_t best = 0;
    double top = -INFINITY;
    for (Py_ssize_t candidate = 0; candidate < length(&call, 'n'); candidate++) {
        const double score = scores[candidate] =
            available[candidate] ? (utility[candidate] - price[candidate]) * seen[candidate] : -INFINITY;
        /* As with NumPy's argmax, the first NaN wins. */
        if (!(score <= top) && !isnan(top)) {
            best = candidate;
            top = score;
        }
    }
    return end_call(&call, best);
}

typedef struct {
    double score;
    Py_ssize_t candidate;
} Entry;

static inline bool precedes(Entry left, Entry right) {
    return left.score > right.score || (left.score == right.score && left.candidate < right.candidate);
}

/* Restores a heap whose first entry precedes all others, after the entry at `at` has changed. */
static void sift_down(Entry *heap, Py_ssize_t size, Py_ssize_t at) {
    const Entry moved = heap[at];
    for (Py_ssize_t child; (child = 2 * at + 1) < size; at = child) {
        child += child + 1 < size && precedes(heap[child + 1], heap[child]);
        if (!precedes(heap[child], moved)) break;
        heap[at] = heap[child];
    }
    heap[at] = moved;
}

/* One channel's candidates that are not on the shortlist yet, as a heap. */
typedef struct {
    Entry *heap;
    Py_ssize_t size;
    int64_t taken;
} Waiting;

static void take_best(Waiting *waiting, bool *chosen) {
    chosen[waiting->heap[0].candidate] = true;
    waiting->taken++;
    waiting->heap[0] = waiting->heap[--waiting->size];
    sift_down(waiting->heap, waiting->size, 0);
}

KERNEL(choose_shortlist) {
    Call call;
    begin_call(&call, arguments, count);
    const double *scores = read_input(&call, "scores", FLOAT64, "n");
    const int64_t *channel_of = read_input(&call, "channel", INT64, "n");
    const int64_t *fewest = read_input(&call, "limits", INT64, "pc");
    int64_t places = read_integer(&call);
    bool *chosen = read_output(&call, "chosen", BOOL, "n");
    int64_t *counts = read_output(&call, "counts", INT64, "pc");
    const Py_ssize_t total = length(&call, 'n');
    const Py_ssize_t channels = length(&call, 'c');
    require(&call, length(&call, 'p') == 2, "limits must be [2, channels]");
    require_indices(&call, channel_of, total, 0, channels);
    for (Py_ssize_t candidate = 1; candidate < total && !call.failed; candidate++) {
        require(&call, channel_of[candidate - 1] <= channel_of[candidate],
                "candidates must be grouped by channel");
    }
    Entry *entries = scratch(&call, total * sizeof(Entry) + channels * sizeof(Waiting));
    if (call.failed) return end_call(&call, 0);

    const int64_t *most = fewest + channels;
    Waiting *by_channel = (Waiting *)(entries + total);
    memset(chosen, 0, total);
    for (Py_ssize_t candidate = 0; candidate < total; candidate++) {
        Waiting *waiting = by_channel + channel_of[candidate];
        if (!waiting->heap) waiting->heap = entries + candidate;
        if (scores[candidate] > -INFINITY)
            waiting->heap[waiting->size++] = (Entry){scores[candidate], candidate};
    }
    for (Waiting *waiting = by_channel; waiting < by_channel + channels; waiting++) {
        for (Py_ssize_t at = waiting->size / 2 - 1; at >= 0; at--)
            sift_down(waiting->heap, waiting->size, at);
        for (; waiting->size && waiting->taken < fewest[waiting - by_channel]; places--)
            take_best(waiting, chosen);
    }
    for (; places > 0; places--) {
        Waiting *best = NULL;
        for (Py_ssize_t channel = 0; channel < channels; channel++) {
            Waiting *waiting = by_channel + channel;
            if (!waiting->size || waiting->taken >= most[channel]) continue;
            if (!best || precedes(waiting->heap[0], best->heap[0])) best = waiting;
        }
        if (!best) break;
        take_best(best, chosen);
    }
    for (Py_ssize_t channel = 0; channel < channels; channel++) {
        counts[channel] = by_channel[channel].taken;
        counts[channels + channel] = by_channel[channel].size;
    }
    return end_call(&call, 0);
}

KERNEL(estimate_unscored) {
    Call call;
    begin_call(&call, arguments, count);
    const double *light = read_input(&call, "light", FLOAT64, "n");
    const double *full = read_input(&call, "full", FLOAT64, "n");
    const bool *scored = read_input(&call, "scored", BOOL, "n");
    const int64_t *channel_of = read_input(&call, "channel", INT64, "n");
    double *utility = read_output(&call, "utility", FLOAT64, "n");
    if (call.failed) return end_call(&call, 0);

    for (Py_ssize_t start = 0, stop; start < length(&call, 'n'); start = stop) {
        double difference = 0;
        Py_ssize_t compared = 0;
        for (stop = start; stop < length(&call, 'n') && channel_of[stop] == channel_of[start]; stop++) {
            if (!scored[stop]) continue;
            difference += full[stop] - light[stop];
            compared++;
        }
        const double shift = compared ? difference / compared : 0;
        for (Py_ssize_t at = start; at < stop; at++) utility[at] = scored[at] ? full[at] : light[at] + shift;
    }
    return end_call(&call, 0);
}
