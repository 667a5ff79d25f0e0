# What environments, events and resources share: attributes of the user's own, noticing patches, and copying.

cdef extern from "cpython.h":
    const char *stamp_text
    PyObject *unset_marker
    bint is_native(PyTypeObject *cls)
    PyTypeObject *native_base(PyTypeObject *cls)
    void make_mutable(PyTypeObject *cls)
    bint is_writable(object descriptor)
    int hide_while_unset(object descriptor) except -1
    void set_dict_offset(PyTypeObject *cls, Py_ssize_t offset)
    void set_constructor(PyTypeObject *cls, void *function)
    Py_ssize_t argument_count(size_t flagged)
    object call_class(object cls, object args, object keywords)
    unsigned int class_version(PyTypeObject *cls)
    object new_float_of_type(PyTypeObject *cls, double value)
    PyObject *send_to_generator(object generator, object value, int *returned)
    int raise_pending() except -1
    PyObject *find_in_class "_PyType_Lookup"(PyTypeObject *cls, object name)
    PyObject **dictionary_slot(Object owner)
    object take_from_list(object items, Py_ssize_t position)
    PyObject **items_of_list(object items)
    object PyInstanceMethod_New(object function)
    bint PyGen_CheckExact(object candidate)
    int Py_EnterRecursiveCall(const char *where) except *  # it fails with any value but 0
    void Py_LeaveRecursiveCall()
    object allocate_subclass(object cls, tuple no_arguments)
    int set_class_member(object cls, const char *name, object member) except -1
    int store_attribute "PyObject_GenericSetAttr"(object owner, object name, PyObject *value) except -1

BUILD_STAMP = stamp_text.decode()  # using the text keeps it in the binary

cdef object CLASS_NAME = intern("__class__")
cdef object UNSET = object()
unset_marker = <PyObject *>UNSET
cdef object PENDING = values.PENDING
cdef object StopSimulation = values.StopSimulation
cdef object EmptySchedule = values.EmptySchedule

# The names of the attributes that each of our classes keeps in C, its bases' included.
cdef dict FIELDS = {}
# In SimPy these two have a default on the class, so they are never missing.
cdef dict DEFAULTS = {"_value": PENDING, "usage_since": None}


@cython.no_gc_clear  # it would put None where CPython expects a dictionary; that clears itself
cdef class Object:
    cdef object attributes  # the instance dictionary: NULL until CPython needs it, so read it with own_attributes
    cdef object __weakref__
    cdef bint plain

    def __cinit__(self):
        # Cython's own `__dict__` would cost every event an empty dictionary.
        Py_DECREF(None)
        dictionary_slot(self)[0] = NULL
        self.plain = is_native(Py_TYPE(self))

    def __setattr__(self, name, value):
        cdef PyObject *found = find_in_class(Py_TYPE(self), name)
        if found != NULL:
            if type(<object>found) is GetSetDescriptorType:
                if not is_writable(<object>found):
                    raise AttributeError(f"property {name!r} of {type(self).__qualname__!r} object has no setter")
                if name == CLASS_NAME:
                    require_same_layout(type(self), value)
            else:
                self.plain = False
        store_attribute(self, name, <PyObject *>value)

    def __delattr__(self, name):
        if name not in fields_of(type(self)):
            store_attribute(self, name, NULL)
        elif name in ("_ok", "_defused"):
            getattr(self, name)
            store_attribute(self, name, unset_marker)
        else:
            raise refusal(f"deleting {type(self).__name__}.{name}")

    def __dir__(self):
        names = {*dir(type(self)), *own_attributes(self)}
        return [name for name in names if name not in fields_of(type(self)) or hasattr(self, name)]

    def __reduce__(self):
        return copyreg.__newobj__, (type(self),), self.__getstate__()

    def __getstate__(self):
        if getattr(type(self), "__slots__", None):
            raise refusal(f"copying {type(self).__name__}, which has __slots__")
        state = dict(own_attributes(self))
        for name in fields_of(type(self)):
            value = getattr(self, name, UNSET)
            if value is not UNSET and value is not DEFAULTS.get(name, UNSET):
                state[name] = value
        return state

    def __setstate__(self, state):
        for name, value in state.items():
            Object.__setattr__(self, name, value)


cdef int require_same_layout(cls, other) except -1:
    """An object may change its class only among the user's subclasses of one of ours."""
    if not isinstance(other, type) or other is cls:
        return 0
    cdef PyTypeObject *old = <PyTypeObject *>cls
    cdef PyTypeObject *new = <PyTypeObject *>other
    if is_native(old) or is_native(new) or native_base(old) != native_base(new):
        raise refusal(f"setting the __class__ of a {cls.__name__}")
    return 0


cdef dict own_attributes(Object owner):
    if <PyObject *>owner.attributes == NULL:
        return {}
    return owner.attributes


cdef tuple fields_of(cls):
    """The fields of the nearest of our classes that `cls` derives from."""
    return max([FIELDS.get(base, ()) for base in cls.__mro__], key=len)


# Versions of the users' classes that have passed `check_subclass`. CPython renews one when a class or a base changes.
cdef dict checked_versions = {}


cdef tuple check_subclass(cls):
    """Refuses a class that expects to see reads or writes which we make directly in C. Returns its fields."""
    fields = checked_versions.get(class_version(<PyTypeObject *>cls))
    if fields is not None:
        return fields
    fields = fields_of(cls)
    watched = [*fields, "__setattr__", "__getattribute__"]
    for name in watched:
        owner = [base for base in cls.__mro__ if name in base.__dict__][0]
        if not is_native(<PyTypeObject *>owner):
            raise refusal(f"a subclass that redefines {name} ({cls.__name__})")
    if issubclass(cls, Event) and find_in_class(<PyTypeObject *>cls, "__getattr__") != NULL:
        raise refusal(f"an event that defines __getattr__ ({cls.__name__})")
    if len(checked_versions) > 1000:  # a model may define its classes anew in each replication
        checked_versions.clear()
    if class_version(<PyTypeObject *>cls):
        checked_versions[class_version(<PyTypeObject *>cls)] = fields
    return fields


def refuse_dictionary(instance):
    # It would lack the attributes that are kept in C, and writes to it would go unnoticed.
    raise refusal(f"vars() or __dict__ of {type(instance).__name__}")


def prepare_subclass(cls, **keywords):
    """`Object.__init_subclass__`, which Cython does not let a class define."""
    super(Object, cls).__init_subclass__(**keywords)
    set_class_member(cls, "__dict__", property(refuse_dictionary))  # ahead of any mixin's
    maker = [base for base in cls.__mro__ if "__new__" in base.__dict__][0]
    if is_native(<PyTypeObject *>maker):
        cls.__new__ = staticmethod(new_instance)
    elif cls.__new__ is not new_instance:
        raise refusal(f"a subclass that redefines __new__ ({cls.__name__})")


def new_instance(cls, *args, **keywords):
    """`__new__` as users' classes inherit it. Fields start unset, as their `__init__` may never call ours."""
    if not isinstance(cls, type) or not PyType_IsSubtype(cls, Object):
        raise TypeError(f"{cls} is not one of SimPy's classes")
    if getattr(cls, "__abstractmethods__", None):
        raise refusal(f"making an instance of an abstract class ({cls.__name__})")
    fields = check_subclass(cls)
    instance = allocate_subclass(cls, ())
    for name in fields:
        if name not in ("_queue", "_eid"):
            value = DEFAULTS.get(name, UNSET)
            store_attribute(instance, name, <PyObject *>value)
    return instance


cdef object subscript_class(cls, parameters):
    """`cls[parameters]`, for the classes that are generic in SimPy and those derived from them."""
    if issubclass(cls, Generic):
        return Generic.__dict__["__class_getitem__"].__get__(None, cls)(parameters)
    if cls in (BoundClass, BaseResource, Put, Get) or "__orig_bases__" in cls.__dict__:
        return GenericAlias(cls, parameters)
    raise TypeError(f"{cls} is not a generic class")


cdef class BoundClass:
    """A class as a method: `owner.name(...)` makes `cls(owner, ...)`."""

    cdef public object cls
    cdef dict __dict__

    def __init__(self, cls):
        self.cls = cls

    def __get__(self, instance, owner):
        if instance is None:
            return self.cls
        return MethodType(self.cls, instance)

    @classmethod
    def __class_getitem__(cls, parameters):
        return subscript_class(cls, parameters)

    @staticmethod
    def bind_early(instance):
        """Stores on `instance` the bound classes that its own class defines, to save binding them at each use."""
        for name, member in instance.__class__.__dict__.items():
            if type(member) is not BoundClass:
                continue
            bound = getattr(instance, name)
            if isinstance(instance, Object):
                store_attribute(instance, name, <PyObject *>bound)  # this is no patch, so it stays plain
            else:
                setattr(instance, name, bound)
