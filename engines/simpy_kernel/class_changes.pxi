# Notices that a model has set or deleted an attribute of one of our classes, which compiled code would not heed.
#
# An immutable class would raise a TypeError that nobody counts, and a metaclass would clash with the model's own, such
# as ABCMeta. So the change is let through, and found by the class's version tag. CPython drops that tag at any change,
# even one that is later undone, and never gives it out again.

cdef enum:
    MOST_CLASSES = 64

cdef struct Version:
    PyTypeObject *cls
    unsigned int tag

cdef dict published = {}  # each of our classes, with its members
cdef Version versions[MOST_CLASSES]


cdef int record_versions() except -1:
    cdef Py_ssize_t index
    assert len(published) <= MOST_CLASSES
    for index, cls in enumerate(published):
        find_in_class(<PyTypeObject *>cls, CLASS_NAME)  # a look-up makes CPython give the class a tag
        versions[index] = Version(<PyTypeObject *>cls, class_version(<PyTypeObject *>cls))
    return 0


cdef object changed_class():
    """The first of our classes that has changed, or None. Bases come first, as their changes reach the others."""
    cdef Py_ssize_t index
    for index in range(len(published)):
        if class_version(versions[index].cls) != versions[index].tag or not versions[index].tag:
            return <object>versions[index].cls
    return None


cdef object refuse_change(cls):
    return refusal(f"setting an attribute on the class {cls.__name__}")


cdef int require_unchanged_classes() except -1:
    """Stops a simulation early, which might never end without the change that it relies on."""
    cls = changed_class()
    if cls is not None:
        raise refuse_change(cls)
    return 0


def undo_class_changes():
    """Counts any change as a refusal, and puts the classes right for the next model."""
    changed = changed_class()
    if changed is None:
        return
    refuse_change(changed)
    for cls, members in published.items():
        for name in cls.__dict__.keys() - members.keys():
            delattr(cls, name)
        for name, member in members.items():
            if cls.__dict__.get(name, UNSET) is not member:
                setattr(cls, name, member)
    record_versions()
