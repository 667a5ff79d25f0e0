# Finishes the classes: SimPy's names, the bound classes, signatures and quick constructors.

cdef object construct(cls, PyObject **args, size_t flagged_count, PyObject *keyword_names):
    """Calls one of the classes that models make most, with no tuple of arguments. Subclasses do not inherit this."""
    cdef Py_ssize_t count = argument_count(flagged_count)
    if keyword_names != NULL or count == 0:
        return construct_slowly(cls, args, count, keyword_names)
    owner = <object>args[0]
    if cls is Timeout and (count == 2 or count == 3):
        event = new_event(Timeout)
        timeout_init(<Timeout>event, owner, <object>args[1], <object>args[2] if count == 3 else None)
    elif cls is Request and count == 1:
        event = new_event(Request)
        put_init(<Put>event, owner)
    elif cls is Release and count == 2:
        event = new_release(owner, <object>args[1])
    elif cls is Process and count == 2:
        event = new_event(Process)
        process_init(<Process>event, owner, <object>args[1])
    elif cls is PriorityRequest and count <= 2:
        event = new_event(PriorityRequest)
        set_priority(<PriorityRequest>event, owner, <object>args[1] if count == 2 else ZERO, True)
        put_init(<Put>event, owner)
    elif cls is Event and count == 1:
        event = new_event(Event)
        event_init(<Event>event, owner)
    else:
        return construct_slowly(cls, args, count, NULL)
    return event


cdef object construct_slowly(cls, PyObject **args, Py_ssize_t count, PyObject *keyword_names):
    cdef Py_ssize_t index
    positional = tuple([<object>args[index] for index in range(count)])
    keywords = {}
    if keyword_names != NULL:
        for index in range(len(<tuple>keyword_names)):
            keywords[(<tuple>keyword_names)[index]] = <object>args[count + index]
    return call_class(cls, positional, keywords)


cdef class StockSignature:
    """What `inspect.signature` finds for a class whose `__init__` is compiled: the signature of SimPy's own."""

    def __get__(self, instance, cls):
        owner = [base for base in cls.__mro__ if "__init__" in base.__dict__][0]
        if instance is not None or owner not in published:
            raise AttributeError("__signature__")
        return stock_signature(owner)


cdef int publish(cls, str module, dict bound_classes) except -1:
    """Bases must be published before the classes that derive from them."""
    cdef Object sample = Object()
    cdef Py_ssize_t dict_offset = <char *>dictionary_slot(sample) - <char *><PyObject *>sample
    if not is_native(<PyTypeObject *>cls):
        raise ImportError(f"{cls} cannot be told from a class written in Python")
    make_mutable(<PyTypeObject *>cls)
    cls.__annotations__ = {}  # otherwise reading them would change the class
    cls.__name__ = cls.__name__  # drops the module's name from error messages
    cls.__module__ = module
    for name, target in bound_classes.items():
        setattr(cls, name, BoundClass(target))
    for name, member in list(cls.__dict__.items()):
        # Bound, these are then ordinary methods. `deepcopy` would leave a built-in one bound to the original object.
        if type(member) is MethodDescriptorType and not name.startswith("__"):
            setattr(cls, name, PyInstanceMethod_New(member))
    if issubclass(cls, Event):
        manage_events_of(<PyTypeObject *>cls)
    if issubclass(cls, Object):
        set_dict_offset(<PyTypeObject *>cls, dict_offset)
        fields = FIELDS.get(cls.__base__, ())
        for name, member in cls.__dict__.items():
            if type(member) is GetSetDescriptorType and is_writable(member) and name != "defused":
                hide_while_unset(member)
                fields += (name,)
        FIELDS[cls] = fields
    published[cls] = dict(cls.__dict__)
    return 0


cdef int publish_all() except -1:
    set_class_member(Object, "__init_subclass__", classmethod(prepare_subclass))
    set_class_member(Object, "__dict__", property(refuse_dictionary))
    set_class_member(Object, "__signature__", StockSignature())
    set_class_member(BoundClass, "__signature__", StockSignature())
    publish(Object, "simpy.core", {})
    publish(BoundClass, "simpy.core", {})
    makers = {"process": Process, "timeout": Timeout, "event": Event, "all_of": AllOf, "any_of": AnyOf}
    publish(Environment, "simpy.core", makers)
    for cls in (Event, Timeout, Initialize, Interruption, Process, Condition, AllOf, AnyOf):
        publish(cls, "simpy.events", {})

    for cls in (Put, Get):
        publish(cls, "simpy.resources.base", {})
    publish(BaseResource, "simpy.resources.base", {"put": Put, "get": Get})

    for cls in (Request, Release, PriorityRequest):
        publish(cls, "simpy.resources.resource", {})
    publish(Resource, "simpy.resources.resource", {"request": Request, "release": Release})
    publish(PriorityResource, "simpy.resources.resource", {"request": PriorityRequest, "release": Release})
    publish(PreemptiveResource, "simpy.resources.resource", {})
    SortedQueue.__module__ = "simpy.resources.resource"

    for cls in (ContainerPut, ContainerGet):
        publish(cls, "simpy.resources.container", {})
    publish(Container, "simpy.resources.container", {"put": ContainerPut, "get": ContainerGet})

    for cls in (StorePut, StoreGet, FilterStoreGet):
        publish(cls, "simpy.resources.store", {})
    publish(Store, "simpy.resources.store", {"put": StorePut, "get": StoreGet})
    publish(PriorityStore, "simpy.resources.store", {})
    publish(FilterStore, "simpy.resources.store", {"get": FilterStoreGet})

    cdef Event blank = Event.__new__(Event)
    set_blank_event(blank)
    for cls in (Timeout, Request, Release, Process, PriorityRequest, Event):
        set_constructor(<PyTypeObject *>cls, <void *>construct)
    record_versions()
    return 0


publish_all()
usage.settle = undo_class_changes
