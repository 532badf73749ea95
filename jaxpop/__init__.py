"""Who survives when species diffuse, migrate and compete on an uneven habitat."""

from jaxpop._runtime import configure

configure()
