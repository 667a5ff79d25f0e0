# Conditions: events that wait for all, any or some other number of events.

cdef object ConditionValue = values.ConditionValue
cdef object ALL_EVENTS = values.all_events
cdef object ANY_EVENTS = values.any_events


cdef class Condition(Event):
    """Happens once `evaluate(events, how many are processed)` is true, and fails if one of the events does."""

    cdef public object _evaluate, _events, _count

    def __init__(self, env, evaluate, events):
        if self.plain:
            event_init(self, env)
        else:
            super(Condition, self).__init__(env)
        condition_watch(self, evaluate, tuple(events))

    def _desc(self):
        return f"{self.__class__.__name__}({(<object>self)._evaluate.__name__}, {self._events})"

    def _populate_value(self, value):
        condition_populate_value(self, value)

    def _build_value(self, event):
        condition_build_value(self, event)

    def _remove_check_callbacks(self):
        condition_remove_checks(self)

    def _check(self, event):
        condition_check(self, event)

    all_events = staticmethod(ALL_EVENTS)
    any_events = staticmethod(ANY_EVENTS)


cdef class AllOf(Condition):
    """Happens when all of the events have."""

    def __init__(self, env, events):
        super(AllOf, self).__init__(env, ALL_EVENTS, events)


cdef class AnyOf(Condition):
    """Happens when one of the events has."""

    def __init__(self, env, events):
        super(AnyOf, self).__init__(env, ANY_EVENTS, events)


cdef object new_condition(env, evaluate, tuple events):
    cdef Condition condition = <Condition>new_event(Condition)
    event_init(condition, env)
    condition_watch(condition, evaluate, events)
    return condition


cdef int condition_watch(Condition condition, evaluate, tuple events) except -1:
    condition._evaluate = evaluate
    condition._events = events
    condition._count = 0
    if not events:
        return succeed_with(condition, ConditionValue())
    for event in events:
        if is_plain_event(event) and (<Event>event).env is condition.env:
            continue
        if condition.env != event.env:
            raise ValueError("It is not allowed to mix events from different environments")
    for event in events:
        if not is_processed(event):
            add_callback(event, CHECK, condition)
        elif condition.plain:
            condition_check(condition, event)
        else:
            condition._check(event)
    return add_callback(condition, BUILD_VALUE, condition)


cdef int condition_check(Condition condition, event) except -1:
    if condition._value is not PENDING:
        return 0
    condition._count += 1
    if not succeeded(event):
        event._defused = True
        condition.fail(event._value)
    elif is_met(condition):
        succeed(condition)
    return 0


cdef inline bint is_met(Condition condition) except -1:
    if condition._evaluate is ANY_EVENTS and condition._count > 0:
        return True
    if condition._evaluate is ALL_EVENTS:
        return len(condition._events) == condition._count
    return condition._evaluate(condition._events, condition._count)


cdef int condition_build_value(Condition condition, event) except -1:
    remove_checks(condition)
    if succeeded(event):
        condition._value = ConditionValue()
        populate_value(condition, condition._value)
    return 0


cdef int condition_populate_value(Condition condition, value) except -1:
    """Adds the processed events to `value`, those of nested conditions in their place."""
    for event in condition._events:
        if isinstance(event, Condition):
            populate_value(<Condition>event, value)
        elif is_processed(event):
            value.events.append(event)
    return 0


cdef int condition_remove_checks(Condition condition) except -1:
    """Stops watching, so that events which never happen do not keep the condition alive."""
    for event in condition._events:
        if condition.plain and has_inline_callbacks(event):
            remove_inline_callback(<Event>event, CHECK, condition)
        elif not is_processed(event) and event.callbacks and condition._check in event.callbacks:
            event.callbacks.remove(condition._check)
        if isinstance(event, Condition):
            remove_checks(<Condition>event)
    return 0


cdef int populate_value(Condition condition, value) except -1:
    if not condition.plain:
        condition._populate_value(value)
        return 0
    Py_EnterRecursiveCall("")
    try:
        return condition_populate_value(condition, value)
    finally:
        Py_LeaveRecursiveCall()


cdef int remove_checks(Condition condition) except -1:
    if not condition.plain:
        condition._remove_check_callbacks()
        return 0
    Py_EnterRecursiveCall("")
    try:
        return condition_remove_checks(condition)
    finally:
        Py_LeaveRecursiveCall()
