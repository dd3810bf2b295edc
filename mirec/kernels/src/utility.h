/* From a candidate's calibrated outputs to its utility, as `utilities` in `fallback.py` describes. */

#pragma once

#include <math.h>

#include "vectors.h"

/* As in `fallback.py`. */
#define MAX_EXPONENT 30

INLINE float capped_exp(float exponent) { return expf(exponent > MAX_EXPONENT ? MAX_EXPONENT : exponent); }

INLINE float sigmoid(float logit) { return 1 / (1 + capped_exp(-logit)); }

INLINE double utility_of(const float *calibrated, const int64_t *terms, const double *weights,
                         Py_ssize_t count) {
    double utility = 0;
    for (Py_ssize_t term = 0; term < count; term++) {
        const int64_t action = terms[2 * term];
        const int64_t value = terms[2 * term + 1];
        const float expected = value ? capped_exp(calibrated[value]) : 1;
        utility += weights[term] * (expected / (1 + capped_exp(-calibrated[action])));
    }
    return utility;
}
