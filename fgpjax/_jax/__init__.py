"""Everything that depends on JAX's version or internals. The rest of the package uses JAX's public interface alone.

Whatever reads a traced program is a fast path with a plain one behind it: see `tracing.or_else`.
"""
