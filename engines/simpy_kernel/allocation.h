/* Making and freeing events, which is much of what a simulation does.
 *
 * Cython does both through one function for each class in the chain of bases. These do them in one pass, and keep
 * freed events for reuse. They rely on the layout: from `first_field` to its end, an event holds only references. */
#include "cpython.h"

enum { FREE_LIST_LENGTH = 512, MOST_WORDS = 32, SAFE_DEPTH = 16 };
static struct {
    int length;
    PyObject *items[FREE_LIST_LENGTH];
} free_lists[MOST_WORDS + 1]; /* one for each size */

static PyObject *blank_event; /* an Event as `__new__` leaves it */
static size_t first_field;    /* in words, like the sizes */

#define words_in(type) ((size_t)(type)->tp_basicsize / sizeof(PyObject *))

/* PyObject_Init, without its two calls where all they do is tell tracemalloc of memory that it knows already. */
static inline PyObject *revive(PyObject *event, PyTypeObject *type) {
#if PY_VERSION_HEX < 0x030D0000 && !defined(Py_REF_DEBUG)
    Py_SET_TYPE(event, (PyTypeObject *)Py_NewRef(type));
    event->ob_refcnt = 1;
    return event;
#else
    return PyObject_Init(event, type);
#endif
}

/* `cls.__new__(cls)` for one of our own classes of event. */
static inline PyObject *new_event(PyObject *cls) {
    PyTypeObject *type = (PyTypeObject *)cls;
    size_t word, size = words_in(type), shared = words_in(Py_TYPE(blank_event));
    PyObject *event;
    if (free_lists[size].length) event = revive(free_lists[size].items[--free_lists[size].length], type);
    else if (!(event = PyObject_GC_New(PyObject, type))) return NULL;

    PyObject **words = (PyObject **)event, **blank = (PyObject **)blank_event;
    memcpy(event + 1, blank_event + 1, first_field * sizeof *words - sizeof *event);
    for (word = first_field; word < shared; word++) words[word] = Py_NewRef(blank[word]);
    for (; word < size; word++) words[word] = Py_NewRef(Py_None);
    PyObject_GC_Track(event);
    return event;
}

static inline void release_event(PyObject *event) {
    PyTypeObject *type = Py_TYPE(event), *base = native_base(type);
    size_t size = words_in(base);
    if (*(PyObject **)((char *)event + base->tp_weaklistoffset)) PyObject_ClearWeakRefs(event);
    Py_XDECREF(*(PyObject **)((char *)event + base->tp_dictoffset));
    for (size_t word = first_field; word < size; word++) Py_XDECREF(((PyObject **)event)[word]);
    if (type == base && free_lists[size].length < FREE_LIST_LENGTH)
        free_lists[size].items[free_lists[size].length++] = event;
    else
        type->tp_free(event);
    Py_DECREF(type);
}

/* CPython also calls this for an instance of a user's subclass, once it has freed what the subclass added.
 * Its "trashcan" keeps a long chain of events from overflowing the C stack. That costs four calls, so it is used only
 * once a chain is seen. */
static void free_event(PyObject *event) {
    static int depth;
    PyObject_GC_UnTrack(event);
    if (depth < SAFE_DEPTH) {
        depth++;
        release_event(event);
        depth--;
        return;
    }
    Py_TRASHCAN_BEGIN(event, free_event)
    release_event(event);
    Py_TRASHCAN_END
}

#define is_own_event(object) (Py_TYPE(object)->tp_dealloc == free_event)

#define set_blank_event(event) \
    (blank_event = Py_NewRef((PyObject *)(event)), PyObject_GC_UnTrack(event), \
     first_field = (PyObject **)&(event)->first_owner - (PyObject **)(event))

static int manage_events_of(PyTypeObject *type) {
    if (words_in(type) > MOST_WORDS || type->tp_weaklistoffset <= 0) {
        PyErr_Format(PyExc_ImportError, "%s has an unexpected layout", type->tp_name);
        return -1;
    }
    type->tp_dealloc = free_event;
    return 0;
}
