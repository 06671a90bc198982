import glob

import setuptools

# Optional: without a compiler, or one of these libraries, ConSnap runs its Python data path.
DATA_PATH = setuptools.Extension(
    "consnap_agent.datapath._library",
    sources=sorted(glob.glob("consnap_agent/datapath/c/*.c")),
    depends=sorted(glob.glob("consnap_agent/datapath/c/*.h")),
    define_macros=[("_GNU_SOURCE", None)],
    extra_compile_args=["-std=gnu11", "-O3", "-fvisibility=hidden", "-pthread"],
    extra_link_args=["-pthread", "-Wl,-z,defs"],
    libraries=[":libzstd.so.1", ":liblz4.so.1", ":libxxhash.so.0", ":libcrypto.so.3"],
    optional=True,
)

setuptools.setup(setup_requires=["pbr>=6.1.1"], pbr=True, ext_modules=[DATA_PATH])
