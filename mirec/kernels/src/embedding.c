/* The embedding layer. `mirec/bundle/embedding.py` has the same in NumPy, and calls these. */

#include <math.h>
#include <string.h>

#include "vectors.h"

/* As in `mirec.features`. */
#define NO_TOKEN 0
#define ODD_MULTIPLIER 0x9E3779B1u
#define UPSTREAM_WIDTH 3
#define PRIOR_PEERS 2
#define PEER_RANK_SCALE 3

/* Fails the call unless the channels' sizes add up to the number of candidates. */
static void require_sizes(Call *call, const int64_t *sizes) {
    int64_t total = 0;
    require_indices(call, sizes, length(call, 'c'), 0, length(call, 'n') + 1);
    for (Py_ssize_t channel = 0; !call->failed && channel < length(call, 'c'); channel++)
        total += sizes[channel];
    require(call, total == length(call, 'n'), "sizes must add up to the candidates");
}

/* Embeds items or viewers from their tokens. */
VECTORISED KERNEL(tower) {
    Call call;
    begin_call(&call, arguments, count);
    const uint32_t *vocabulary = read_input(&call, "vocabulary", UINT32, "v");
    const int64_t *field_of_slot = read_input(&call, "field_of_slot", INT64, "s");
    const uint32_t *effect_tokens = read_input(&call, "effect_tokens", UINT32, "t");
    const float *logits = read_input(&call, "logits", FLOAT32, "ta");
    const float *partner_effect = read_input(&call, "partner_effect", FLOAT32, "ta");
    const float *frequency = read_input(&call, "frequency", FLOAT32, "t");
    const float *table = read_input(&call, "table", FLOAT32, "rd");
    const float *trust = read_input(&call, "trust", FLOAT32, "fa");
    /* The last row of each layer is its bias. */
    const float *dense = read_input(&call, "dense", FLOAT32, "id");
    const float *widen = read_input(&call, "widen", FLOAT32, "jw");
    const float *narrow = read_input(&call, "narrow", FLOAT32, "kd");
    const uint32_t *hashes = read_input(&call, "hashes", UINT32, "es");
    const float *weights = read_input(&call, "weights", FLOAT32, "es");
    const float *extra = read_input(&call, "extra", FLOAT32, "ex");
    float *embeddings = read_output(&call, "embeddings", FLOAT32, "ed");
    float *effects = read_output(&call, "effects", FLOAT32, "ea");
    const Py_ssize_t size = length(&call, 'd');
    const Py_ssize_t wide = length(&call, 'w');
    const Py_ssize_t slots = length(&call, 's');
    const Py_ssize_t actions = length(&call, 'a');
    const Py_ssize_t extras = length(&call, 'x');
    const Py_ssize_t inputs = length(&call, 'i');
    /* `trust` has a row for each field, and one for the partner effect. */
    const Py_ssize_t fields = length(&call, 'f') - 1;
    const Py_ssize_t effect_inputs = (fields + 1) * actions;
    require(&call,
            slots > 0 && length(&call, 'v') > 0 && length(&call, 't') > 0 &&
                length(&call, 'r') == fields + length(&call, 'v') - 1 &&
                inputs == effect_inputs + extras + 2 && length(&call, 'j') == size + 1 &&
                length(&call, 'k') == wide + 1,
            "the tower's arrays do not fit together");
    require_indices(&call, field_of_slot, slots, 0, fields);
    float *input = scratch(&call, (inputs + size + wide + 2) * sizeof(float));
    if (call.failed) return end_call(&call, 0);

    float *summed = input + inputs;
    float *hidden = summed + size + 1;
    for (Py_ssize_t entity = 0; entity < length(&call, 'e'); entity++) {
        memset(input, 0, (inputs + size + wide + 2) * sizeof(float));
        input[inputs - 1] = summed[size] = hidden[wide] = 1;
        for (Py_ssize_t slot = 0; slot < slots; slot++) {
            const uint32_t token = hashes[entity * slots + slot];
            const float weight = weights[entity * slots + slot];
            if (slot && weight == 0) continue;
            const Py_ssize_t word = find(vocabulary, length(&call, 'v'), token);
            const Py_ssize_t effect = find(effect_tokens, length(&call, 't'), token);
            add_scaled(summed, weight, table + (word ? word + fields - 1 : field_of_slot[slot]) * size, size);
            add_scaled(input + field_of_slot[slot] * actions, weight, logits + effect * actions, actions);
            if (slot == 0) {
                memcpy(input + fields * actions, partner_effect + effect * actions, actions * sizeof(float));
                input[effect_inputs] = frequency[effect];
            }
        }
        memcpy(input + effect_inputs + 1, extra + entity * extras, extras * sizeof(float));
        add_product(summed, input, 1, dense, inputs, size);
        add_product(hidden, summed, 1, widen, size + 1, wide);
        relu(hidden, wide);
        add_product(summed, hidden, 1, narrow, wide + 1, size);
        memcpy(embeddings + entity * size, summed, size * sizeof(float));
        for (Py_ssize_t action = 0; action < actions; action++) {
            float sum = 0;
            for (Py_ssize_t at = action; at < effect_inputs; at += actions) sum += input[at] * trust[at];
            effects[entity * actions + action] = sum;
        }
    }
    return end_call(&call, 0);
}

/* A score's quantile among two or more knots, rescaled to [-1.5, 1.5]. */
INLINE float quantile(double score, const double *knots, Py_ssize_t size) {
    if (score < knots[0]) return -1.5f;
    if (score >= knots[size - 1]) return 1.5f;
    const double *lower = knots;
    for (Py_ssize_t left = size - 1; left > 1; left -= left / 2) {
        if (lower[left / 2] <= score) lower += left / 2;
    }
    return (float)(3 * ((lower - knots) + (score - lower[0]) / (lower[1] - lower[0])) / (size - 1) - 1.5);
}

/* Adds each candidate's channel and upstream features to its item's embedding. It also gives each
 * candidate's row in the per-channel tables, and the mean of the embeddings. */
VECTORISED KERNEL(embed_candidates) {
    Call call;
    begin_call(&call, arguments, count);
    const float *channel_embeddings = read_input(&call, "channel_embeddings", FLOAT32, "rd");
    const float *upstream_weights = read_input(&call, "upstream_weights", FLOAT32, "ud");
    const bool has_ranks = read_integer(&call);
    const int64_t *channel_rows = read_input(&call, "channel_rows", INT64, "c");
    const double *knots = read_input(&call, "knots", FLOAT64, "ck");
    const int64_t *knot_counts = read_input(&call, "knot_counts", INT64, "c");
    const int64_t *sizes = read_input(&call, "sizes", INT64, "c");
    const float *rows = read_input(&call, "rows", FLOAT32, "nw");
    const double *scores = read_input(&call, "scores", FLOAT64, "n");
    float *candidates = read_output(&call, "candidates", FLOAT32, "nd");
    int64_t *candidate_rows = read_output(&call, "candidate_rows", INT64, "n");
    float *mean = read_output(&call, "mean", FLOAT32, "d");
    const Py_ssize_t size = length(&call, 'd');
    const Py_ssize_t width = length(&call, 'w');
    require(&call, length(&call, 'u') == UPSTREAM_WIDTH && width >= size, "the arrays do not fit together");
    require_indices(&call, channel_rows, length(&call, 'c'), 0, length(&call, 'r'));
    require_indices(&call, knot_counts, length(&call, 'c'), 0, length(&call, 'k') + 1);
    require_sizes(&call, sizes);
    if (call.failed) return end_call(&call, 0);

    memset(mean, 0, size * sizeof(float));
    const float share = 1.0f / length(&call, 'n');
    Py_ssize_t candidate = 0;
    for (Py_ssize_t channel = 0; channel < length(&call, 'c'); channel++) {
        const float *channel_embedding = channel_embeddings + channel_rows[channel] * size;
        const double *channel_knots = knots + channel * length(&call, 'k');
        for (int64_t rank = 0; rank < sizes[channel]; rank++, candidate++) {
            const float scored = knot_counts[channel] > 1 && !isnan(scores[candidate]);
            const float by_score =
                scored ? quantile(scores[candidate], channel_knots, knot_counts[channel]) : 0;
            const float by_rank = has_ranks / log2f(rank + 2);
            const float *restrict item = rows + candidate * width;
            float *restrict embedding = candidates + candidate * size;
#pragma omp simd
            for (Py_ssize_t at = 0; at < size; at++) {
                embedding[at] = by_score * upstream_weights[at] + scored * upstream_weights[size + at] +
                                by_rank * upstream_weights[2 * size + at] + channel_embedding[at] + item[at];
                mean[at] += share * embedding[at];
            }
            candidate_rows[candidate] = channel_rows[channel];
        }
    }
    return end_call(&call, 0);
}

/* An entry of a hash table that counts keys. For peer ranks it also sums their candidates' heights. */
typedef struct {
    float key;
    float count;
    float sum;
} KeyCount;

/* The size of a hash table that is less than half full with this many keys: a power of two. */
static size_t table_size(Py_ssize_t keys) {
    size_t entries = 1;
    while (entries <= (size_t)(2 * keys)) entries *= 2;
    return entries;
}

/* A key's entry, or the empty one where it belongs. `mask` + 1 is the table's size, a power of two. */
INLINE KeyCount *entry_of(KeyCount *table, uint32_t mask, float key) {
    uint32_t at = (uint32_t)key & mask;
    while (table[at].count && table[at].key != key) at = (at + 1) & mask;
    return table + at;
}

/* Gives each candidate its effects and its overlap with the history. An item's row ends with its effects
 * and then its overlap keys. */
KERNEL(match_features) {
    Call call;
    begin_call(&call, arguments, count);
    const uint32_t *effect_tokens = read_input(&call, "effect_tokens", UINT32, "t");
    const float *logits = read_input(&call, "logits", FLOAT32, "ta");
    const int64_t *field_of_key = read_input(&call, "field_of_key", INT64, "k");
    const uint32_t *channel_hashes = read_input(&call, "channel_hashes", UINT32, "c");
    const int64_t *sizes = read_input(&call, "sizes", INT64, "c");
    const float *rows = read_input(&call, "rows", FLOAT32, "nw");
    const float *history_rows = read_input(&call, "history_rows", FLOAT32, "bw");
    const uint32_t user = (uint32_t)read_integer(&call);
    const float *viewer_effect = read_input(&call, "viewer_effect", FLOAT32, "ea");
    float *match = read_output(&call, "match", FLOAT32, "nm");
    const Py_ssize_t actions = length(&call, 'a');
    const Py_ssize_t keys = length(&call, 'k');
    const Py_ssize_t width = length(&call, 'w');
    const Py_ssize_t behaviours = length(&call, 'b');
    const Py_ssize_t fields = (length(&call, 'm') - 3 * actions) / 2;
    require(&call,
            length(&call, 't') > 0 && length(&call, 'e') == 1 && width >= actions + keys && fields >= 0 &&
                length(&call, 'm') == 3 * actions + 2 * fields,
            "the arrays do not fit together");
    require_indices(&call, field_of_key, keys, 0, fields);
    require_sizes(&call, sizes);
    const size_t entries = call.failed ? 1 : table_size(behaviours * keys);
    KeyCount *counts = scratch(&call, entries * sizeof(KeyCount));
    if (call.failed) return end_call(&call, 0);

    for (Py_ssize_t behaviour = 0; behaviour < behaviours; behaviour++) {
        const float *end = history_rows + (behaviour + 1) * width;
        for (const float *key = end - keys; key < end; key++) {
            if (*key == NO_TOKEN) continue;
            KeyCount *entry = entry_of(counts, entries - 1, *key);
            entry->key = *key;
            entry->count++;
        }
    }
    memset(match, 0, length(&call, 'n') * length(&call, 'm') * sizeof(float));
    for (Py_ssize_t channel = 0; channel < length(&call, 'c'); channel++) {
        const uint32_t affinity_token = user ? user * ODD_MULTIPLIER + channel_hashes[channel] : NO_TOKEN;
        const float *effect =
            logits + find(effect_tokens, length(&call, 't'), channel_hashes[channel]) * actions;
        const float *affinity = logits + find(effect_tokens, length(&call, 't'), affinity_token) * actions;
        for (int64_t rank = 0; rank < sizes[channel]; rank++, rows += width, match += length(&call, 'm')) {
            const float *item_keys = rows + width - keys;
            for (Py_ssize_t action = 0; action < actions; action++) {
                match[action] = item_keys[action - actions] + viewer_effect[action];
                match[actions + action] = effect[action];
                match[2 * actions + action] = affinity[action];
            }
            float *overlap = match + 3 * actions;
            for (Py_ssize_t key = 0; key < keys; key++) {
                overlap[field_of_key[key]] += entry_of(counts, entries - 1, item_keys[key])->count;
            }
            for (Py_ssize_t field = 0; field < fields; field++) {
                if (overlap[field] == 0) continue;
                overlap[fields + field] = logf(1 + overlap[field] * 2 / behaviours);
                overlap[field] = logf(1 + overlap[field]);
            }
        }
    }
    return end_call(&call, 0);
}

/* Writes one field's peer ranks into a column of `features`. The field's keys are `first` to `last` in a row.
 * The table must be empty, and larger than twice the number of those keys in all rows. */
static void peer_ranks(const float *keys, Py_ssize_t width, int64_t first, int64_t last, const float *heights,
                       Py_ssize_t total, KeyCount *table, uint32_t mask, float *features, Py_ssize_t stride) {
    for (Py_ssize_t candidate = 0; candidate < total; candidate++) {
        const float *row = keys + candidate * width;
        for (const float *key = row + first; key < row + last; key++) {
            if (*key == NO_TOKEN) continue;
            KeyCount *entry = entry_of(table, mask, *key);
            *entry = (KeyCount){*key, entry->count + 1, entry->sum + heights[candidate]};
        }
    }
    for (Py_ssize_t candidate = 0; candidate < total; candidate++) {
        float sum = 0;
        float peers = PRIOR_PEERS;
        const float *row = keys + candidate * width;
        for (const float *key = row + first; key < row + last; key++) {
            if (*key == NO_TOKEN) continue;
            const KeyCount *entry = entry_of(table, mask, *key);
            sum += entry->sum - heights[candidate];
            peers += entry->count - 1;
        }
        features[candidate * stride] = PEER_RANK_SCALE * sum / peers;
    }
}

KERNEL(taste_features) {
    Call call;
    begin_call(&call, arguments, count);
    const int64_t *key_starts = read_input(&call, "key_starts", INT64, "s");
    const int64_t *linked_fields = read_input(&call, "linked_fields", INT64, "l");
    const float *wanted = read_input(&call, "wanted", FLOAT32, "lv");
    const int64_t *sizes = read_input(&call, "sizes", INT64, "c");
    const float *keys = read_input(&call, "keys", FLOAT32, "nk");
    float *features = read_output(&call, "features", FLOAT32, "nf");
    const Py_ssize_t total = length(&call, 'n');
    const Py_ssize_t width = length(&call, 'k');
    const Py_ssize_t stride = length(&call, 'f');
    const Py_ssize_t ranked_fields = stride - length(&call, 'l');
    require_index(&call, ranked_fields, 0, length(&call, 's'));
    require_indices(&call, key_starts, length(&call, 's'), 0, width + 1);
    require_indices(&call, linked_fields, length(&call, 'l'), 0, length(&call, 's') - 1);
    require_sizes(&call, sizes);
    int64_t widest = 0;
    for (Py_ssize_t field = 0; !call.failed && field < ranked_fields; field++) {
        const int64_t field_keys = key_starts[field + 1] - key_starts[field];
        require(&call, field_keys > 0, "key_starts must rise");
        if (field_keys > widest) widest = field_keys;
    }
    if (call.failed) return end_call(&call, 0);
    float *heights = scratch(&call, total * sizeof(float) + table_size(total * widest) * sizeof(KeyCount));
    if (call.failed) return end_call(&call, 0);

    KeyCount *table = (KeyCount *)(heights + total);
    for (Py_ssize_t channel = 0, candidate = 0; channel < length(&call, 'c'); channel++) {
        for (int64_t rank = 0; rank < sizes[channel]; rank++)
            heights[candidate++] = 1 - (2.0f * rank + 1) / sizes[channel];
    }
    for (Py_ssize_t field = 0; field < ranked_fields; field++) {
        const size_t entries = table_size(total * (key_starts[field + 1] - key_starts[field]));
        memset(table, 0, entries * sizeof(KeyCount));
        peer_ranks(keys, width, key_starts[field], key_starts[field + 1], heights, total, table, entries - 1,
                   features + field, stride);
    }
    for (Py_ssize_t link = 0; link < length(&call, 'l'); link++, wanted += length(&call, 'v')) {
        const int64_t *span = key_starts + linked_fields[link];
        for (Py_ssize_t candidate = 0; candidate < total; candidate++) {
            bool found = false;
            for (int64_t key = span[0]; key < span[1]; key++) {
                const float own = keys[candidate * width + key];
                for (Py_ssize_t value = 0; own != NO_TOKEN && value < length(&call, 'v'); value++)
                    found |= own == wanted[value];
            }
            features[candidate * stride + ranked_fields + link] = found;
        }
    }
    return end_call(&call, 0);
}
