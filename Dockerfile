# One image for every node. docs/compose.md describes it, and how to build it with no network.
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore
# The dependencies come first, so that a change to the code does not install them again.
# The pattern lets wheels/ be absent. If it has wheels, pip looks nowhere else.
COPY pyproject.toml wheel[s] /wheels/
RUN if ls /wheels/*.whl >/dev/null 2>&1; then \
        printf '[global]\nno-index = true\nfind-links = /wheels\n' >/etc/pip.conf; \
    fi \
    && python3 -c 'import sys, tomllib; \
print(*tomllib.load(sys.stdin.buffer)["project"]["dependencies"], sep="\n")' \
        </wheels/pyproject.toml >/tmp/requirements.txt \
    && python3 -m venv --without-pip /opt/cellbeam \
    && python3 -m pip --python /opt/cellbeam/bin/python install --quiet --no-compile \
        --requirement /tmp/requirements.txt \
    && cd /opt/cellbeam/lib/python3*/site-packages \
    && find scipy matplotlib mpl_toolkits h5py -name tests -prune -exec rm -r {} +
COPY . /source
RUN python3 -m pip wheel --quiet --no-deps --wheel-dir /tmp/built /source \
    && python3 -m pip --python /opt/cellbeam/bin/python install --quiet --no-deps --no-compile \
        --no-warn-script-location --root /built /tmp/built/*.whl

FROM ${BASE_IMAGE}
# The file capability lets a base station shape its own interface with no root. It works only in
# a container that is given NET_ADMIN.
RUN if ! command -v tc >/dev/null; then \
        apt-get update && apt-get install --yes --no-install-recommends iproute2 libcap2-bin \
        && rm -r /var/lib/apt/lists/*; \
    fi \
    && setcap cap_net_admin=ep "$(readlink -f "$(command -v tc)")"
COPY --from=build /opt/cellbeam /opt/cellbeam
COPY --from=build /built /
# Nodes cannot write bytecode, and the base image may have none even for Python's own library.
# Unchecked, so that it stays valid whatever a layer does to the files' times.
RUN /opt/cellbeam/bin/python -c 'import compileall, py_compile, re, sysconfig; \
[compileall.compile_dir(sysconfig.get_path(part), force=True, quiet=2, workers=0, \
rx=re.compile("/tests?/"), invalidation_mode=py_compile.PycInvalidationMode.UNCHECKED_HASH) \
for part in ("stdlib", "purelib")]'
ENV PATH=/opt/cellbeam/bin:$PATH
USER 10001:10001
CMD ["cellbeam", "--help"]
