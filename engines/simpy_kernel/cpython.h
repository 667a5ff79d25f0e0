/* The few things about CPython's types that Cython cannot say. */
#pragma once
#include <Python.h>

/* setup.py defines the digest. The package looks for this text in the binary, to tell whether it is stale. */
#define QUOTED(text) #text
#define EXPANDED_AND_QUOTED(macro) QUOTED(macro)
static const char *volatile stamp_text = "kernel-sources:" EXPANDED_AND_QUOTED(KERNEL_SOURCES);

/* What a field holds while SimPy's object would lack that attribute. */
static PyObject *unset_marker;

/* Whether a class is compiled, as ours are. One that is written in Python belongs to no extension module. */
#define is_native(type) (!((type)->tp_flags & Py_TPFLAGS_HEAPTYPE) || ((PyHeapTypeObject *)(type))->ht_module)

#define make_mutable(type) ((type)->tp_flags &= ~Py_TPFLAGS_IMMUTABLETYPE, PyType_Modified(type))

/* `field` is a getter that Cython wrote. */
static PyObject *get_if_set(PyObject *self, void *field) {
    PyGetSetDef *original = field;
    PyObject *value = original->get(self, original->closure);
    if (value != unset_marker) return value;
    Py_DECREF(value);
    return PyErr_Format(PyExc_AttributeError, "'%s' object has no attribute '%s'",
                        Py_TYPE(self)->tp_name, original->name);
}

#define is_writable(descriptor) (((PyGetSetDescrObject *)(descriptor))->d_getset->set != NULL)

/* Makes a field raise AttributeError while it holds the marker. The copy lives as long as the class: for good. */
static int hide_while_unset(PyObject *descriptor) {
    PyGetSetDef *field = ((PyGetSetDescrObject *)descriptor)->d_getset;
    PyGetSetDef *original = PyMem_RawMalloc(sizeof *original);
    if (!original) {
        PyErr_NoMemory();
        return -1;
    }
    *original = *field;
    field->get = get_if_set;
    field->closure = original;
    return 0;
}

/* A class can derive from two of ours. This is the one that gives it its layout. */
static inline PyTypeObject *native_base(PyTypeObject *type) {
    while (!is_native(type)) type = type->tp_base;
    return type;
}

/* A blank instance of a user's class, made by the `__new__` that Cython wrote. */
#define allocate_subclass(cls, no_arguments) \
    (native_base((PyTypeObject *)(cls))->tp_new((PyTypeObject *)(cls), no_arguments, NULL))

#define set_class_member(cls, name, member) PyDict_SetItemString(((PyTypeObject *)(cls))->tp_dict, name, member)
#define traverser_of(type) ((type)->tp_traverse)
#define clearer_of(type) ((type)->tp_clear)
#define set_collector_slots(type, traverse, clear) ((type)->tp_traverse = (traverse), (type)->tp_clear = (clear))
#define items_of_list(list) (((PyListObject *)(list))->ob_item)
#define dictionary_slot(owner) (&(owner)->attributes)
#define set_dict_offset(type, offset) ((type)->tp_dictoffset = (offset))
#define set_constructor(type, function) ((type)->tp_vectorcall = (vectorcallfunc)(function))
#define argument_count(flagged) PyVectorcall_NARGS(flagged)
#define call_class(type, args, keywords) PyType_Type.tp_call(type, args, keywords)
#define class_version(type) ((type)->tp_version_tag)

/* numpy.float64 derives from float, and has its layout. */
static inline PyObject *new_float_of_type(PyTypeObject *type, double value) {
    PyObject *number = type->tp_alloc(type, 0);
    if (number) ((PyFloatObject *)number)->ob_fval = value;
    return number;
}

/* Resumes a generator without making a StopIteration. Sets *returned if the result is its return value.
 * If the generator raises, this returns NULL, and `raise_pending` hands the exception to Cython. */
#define raise_pending() (-1)
static inline PyObject *send_to_generator(PyObject *generator, PyObject *value, int *returned) {
    PyObject *result;
    *returned = Py_TYPE(generator)->tp_as_async->am_send(generator, value, &result) == PYGEN_RETURN;
    return result;
}

/* list.pop for a position that exists, without shrinking the list's memory. */
static inline PyObject *take_from_list(PyObject *list, Py_ssize_t position) {
    PyObject **items = ((PyListObject *)list)->ob_item;
    PyObject *item = items[position];
    Py_ssize_t size = Py_SIZE(list) - 1;
    if (position < size) memmove(items + position, items + position + 1, (size - position) * sizeof *items);
    Py_SET_SIZE((PyVarObject *)list, size);
    return item;
}

/* Whether (key, rank) is less than (other_key, other_rank), with no branch, as a heap's are unpredictable. */
#ifdef __SIZEOF_INT128__
#define WIDE(key, rank) ((unsigned __int128)(key) << 64 | (rank))
#define pair_is_less(key, rank, other_key, other_rank) (WIDE(key, rank) < WIDE(other_key, other_rank))
#else
#define pair_is_less(key, rank, other_key, other_rank) \
    (((key) < (other_key)) | (((key) == (other_key)) & ((rank) < (other_rank))))
#endif
