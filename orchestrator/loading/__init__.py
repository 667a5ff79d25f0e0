"""Finds, imports, fingerprints and pickles a user's model.

`model_source.ModelSource` is the way in. The other modules serve six needs:

    importing the user's files          imports, scripts, missing_files
    setting their constants             assignments, constants, variants
    recognising and sending code        fingerprint, pickling
    recognising the data that it reads  file_watch, native_reads, data_files
    giving it the SimPy kernel          simpy_swap, simpy_modules
    handling parameter values           records, encoding, labels
"""
