# An event's callbacks. Nearly every event has at most two, and they are methods of the kernel's own objects. Those
# are held in the event as (action, owner), with no list and no bound method. The list is made when a model reads
# `callbacks` or a third arrives, and from then on the list alone counts.

cdef enum Action:
    NO_ACTION, RESUME, INTERRUPT, CHECK, BUILD_VALUE, TRIGGER_PUT, TRIGGER_GET

cdef tuple METHOD_NAMES = (None, "_resume", "_interrupt", "_check", "_build_value", "_trigger_put", "_trigger_get")
# What `Event.listed` holds while the callbacks are in the event itself.
cdef object INLINE = object()


cdef object bound_method(Action action, owner):
    """The callback as it was when added: the class's method, whatever has been set on the instance since."""
    return MethodType(getattr(type(owner), METHOD_NAMES[action]), owner)


cdef object callbacks_of(Event event):
    if event.listed is INLINE:
        callbacks = []
        if event.first_action:
            callbacks.append(bound_method(event.first_action, event.first_owner))
        if event.second_action:
            callbacks.append(bound_method(event.second_action, event.second_owner))
        set_callbacks(event, callbacks)
    return event.listed


cdef inline void set_callbacks(Event event, callbacks) noexcept:
    event.listed = callbacks
    if event.first_action:
        event.first_action = event.second_action = NO_ACTION
        event.first_owner = None
        event.second_owner = None


cdef inline bint is_processed(event) except -1:
    if is_event(event) and (<Event>event).listed is not UNSET:
        return (<Event>event).listed is None
    return event.callbacks is None


cdef inline int add_callback(event, Action action, owner) except -1:
    """`event.callbacks.append(owner.method)`. The owner must be of the class that the action belongs to."""
    if has_inline_callbacks(event) and (<Object>owner).plain:
        if not (<Event>event).first_action:
            (<Event>event).first_action = action
            (<Event>event).first_owner = owner
            return 0
        if not (<Event>event).second_action:
            (<Event>event).second_action = action
            (<Event>event).second_owner = owner
            return 0
    event.callbacks.append(getattr(owner, METHOD_NAMES[action]))
    return 0


cdef inline bint has_inline_callbacks(event) noexcept:
    return is_event(event) and (<Event>event).listed is INLINE


cdef bint remove_inline_callback(Event event, Action action, owner) noexcept:
    """Returns whether the callback was there."""
    if event.first_action == action and event.first_owner is owner:
        event.first_action = event.second_action
        event.first_owner = event.second_owner
    elif event.second_action != action or event.second_owner is not owner:
        return False
    event.second_action = NO_ACTION
    event.second_owner = None
    return True


cdef inline int perform(Action action, owner, event) except -1:
    if action == RESUME:
        return process_resume(<Process>owner, event)
    if action == TRIGGER_GET:
        return resource_trigger(<BaseResource>owner, False)
    if action == TRIGGER_PUT:
        return resource_trigger(<BaseResource>owner, True)
    if action == CHECK:
        return condition_check(<Condition>owner, event)
    if action == BUILD_VALUE:
        return condition_build_value(<Condition>owner, event)
    return interruption_deliver(<Interruption>owner)


cdef inline int run_inline_callbacks(Environment env, Event event) except -1:
    cdef Action first = event.first_action, second = event.second_action
    cdef bint in_first = True
    first_owner = event.first_owner
    second_owner = event.second_owner
    set_callbacks(event, None)
    if not first:
        return 0
    try:
        perform(first, first_owner, event)
        in_first = False
        if second:
            perform(second, second_owner, event)
    except StopSimulation:
        postpone(env, event, [bound_method(second, second_owner)] if in_first and second else [])
        raise
    return 0


cdef int run_listed_callbacks(Environment env, event) except -1:
    callbacks = event.callbacks
    event.callbacks = None
    callback = None
    try:
        for callback in callbacks:
            callback(event)
    except StopSimulation:
        postpone(env, event, callbacks[callbacks.index(callback) + 1:])
        raise
    return 0


cdef int postpone(env, event, callbacks) except -1:
    """Keeps the callbacks that a stop cut off. They come before all else when the simulation goes on."""
    if keeps_callbacks_after_stop:
        event.callbacks = callbacks
        env.schedule(event, -1)
    return 0
