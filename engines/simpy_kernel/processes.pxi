# Processes, and the events that start and interrupt them.

cdef object ENDED = object()  # stands for the next event of a generator that has ended


cdef class Process(Event):
    """Runs a generator that yields events. It is itself an event, which happens when the generator ends."""

    cdef public object _generator, _target

    def __init__(self, env, generator):
        process_init(self, env, generator)

    def _desc(self):
        return f"{self.__class__.__name__}({self.name})"

    @property
    def target(self):
        """The event that the process waits for."""
        return (<object>self)._target

    @property
    def name(self):
        return (<object>self)._generator.__name__

    @property
    def is_alive(self):
        return self._value is PENDING

    def interrupt(self, cause=None):
        """Throws Interrupt(cause) into the process, ahead of ordinary events."""
        Interruption(self, cause)

    def _resume(self, event):
        process_resume(self, event)


cdef inline int process_init(Process process, env, generator) except -1:
    if not PyGen_CheckExact(generator) and not hasattr(generator, "throw"):
        raise ValueError(f"{generator} is not a generator.")
    event_init(process, env)
    process._generator = generator
    process._target = UNSET
    cdef Initialize start = <Initialize>new_event(Initialize)
    initialize_init(start, env, process)
    process._target = start
    return 0


cdef int process_resume(Process process, event) except -1:
    """Runs the generator until it ends, or yields an event that has not been processed."""
    cdef int returned = False
    cdef PyObject *result
    set_active_process(process.env, process)
    while True:
        if is_own_event(event) and (<Event>event)._ok is True and PyGen_CheckExact(process._generator):
            # The usual case stays outside `try`, which saves and restores the exception state each time.
            result = send_to_generator(process._generator, (<Event>event)._value, &returned)
            if result == NULL:
                event = advance_guarded(process, event, True)
            else:
                event = <object>result
                Py_XDECREF(result)
                if returned:
                    event = finish(process, True, event)
        else:
            event = advance_guarded(process, event, False)
        if event is ENDED:
            event = None
            break
        if wait_for(process, event):
            break
    process._target = event
    return set_active_process(process.env, None)


cdef object advance_guarded(Process process, event, bint has_raised):
    """Gives the generator the event's outcome, unless it has just raised. Returns what it yields, or ENDED."""
    cdef bint ok = True
    try:
        if has_raised:
            raise_pending()
        if succeeded(event):
            return process._generator.send(value_of(event))
        event._defused = True
        return process._generator.throw(copy_of_failure(event._value))
    except StopIteration as stop:
        value = stop.args[0] if stop.args else None
    except BaseException as failure:
        failure.__traceback__ = failure.__traceback__.tb_next  # it starts in the model, not here
        value = failure
        ok = False
    return finish(process, ok, value)


cdef inline object finish(Process process, bint ok, value):
    process._ok = ok
    process._value = value
    schedule(process.env, process)
    return ENDED


cdef inline bint wait_for(Process process, event) except -1:
    """Returns False if the event is over already."""
    if not has_inline_callbacks(event):
        if not hasattr(event, "callbacks"):
            place = _describe_frame(process._generator.gi_frame)
            raise RuntimeError(f'\n{place}Invalid yield value "{event}"') from None
        if event.callbacks is None:
            return False
    add_callback(event, RESUME, process)
    return True


def _describe_frame(frame):
    """The frame's place, as a traceback shows it."""
    code = frame.f_code
    place = f'  File "{code.co_filename}", line {frame.f_lineno}, in {code.co_name}\n'
    with open(code.co_filename) as source:
        for line in itertools.islice(source, frame.f_lineno - 1, frame.f_lineno):
            place += f"    {line.strip()}\n"
    return place


cdef class Initialize(Event):
    """Starts a process."""

    def __init__(self, env, process):
        initialize_init(self, env, process)


cdef inline int initialize_init(Initialize start, env, process) except -1:
    event_init(start, env)
    if isinstance(process, Process):
        add_callback(start, RESUME, process)
    else:
        set_callbacks(start, [process._resume])
    start._value = None
    start._ok = True
    return schedule_urgently(env, start)


cdef class Interruption(Event):
    """Delivers an interrupt to a process."""

    cdef public object process

    def __init__(self, process, cause):
        event_init(self, process.env)
        add_callback(self, INTERRUPT, self)
        self._value = Interrupt(cause)
        self._ok = False
        self._defused = True
        if value_of(process) is not PENDING:
            raise RuntimeError(f"{process} has terminated and cannot be interrupted.")
        if process is active_process_of(self.env):
            raise RuntimeError("A process is not allowed to interrupt itself.")
        self.process = process
        schedule_urgently(self.env, self)

    def _interrupt(self, event):
        interruption_deliver(self)


cdef int interruption_deliver(Interruption interruption) except -1:
    process = interruption.process
    if value_of(process) is not PENDING:
        return 0  # it ended in the meantime
    target = process._target
    if is_plain_event(process) and has_inline_callbacks(target):
        if remove_inline_callback(<Event>target, RESUME, process):
            return process_resume(<Process>process, interruption)
    target.callbacks.remove(process._resume)
    process._resume(interruption)
    return 0
