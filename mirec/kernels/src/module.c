/* The module `mirec.kernels._compiled`. */

#include "arguments.h"

/* clang-format off */
#define KERNELS(apply) \
    apply(find_entries) \
    apply(find_usage) \
    apply(total_usage) \
    apply(add_usage_prices) \
    apply(tower) \
    apply(embed_candidates) \
    apply(match_features) \
    apply(taste_features) \
    apply(light_outputs) \
    apply(pad_lists) \
    apply(car_outputs) \
    apply(update_contexts) \
    apply(add_neighbour) \
    apply(look_ahead) \
    apply(live_offsets) \
    apply(page_predictions) \
    apply(utilities) \
    apply(slot_scores) \
    apply(choose_shortlist) \
    apply(estimate_unscored)
/* clang-format on */

#define DECLARATION(name) KERNEL(name);
#define METHOD(name) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL, NULL},

KERNELS(DECLARATION)

static PyMethodDef methods[] = {KERNELS(METHOD){NULL, NULL, 0, NULL}};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "mirec.kernels._compiled",
                             .m_methods = methods};

PyMODINIT_FUNC PyInit__compiled(void) { return PyModuleDef_Init(&module); }
