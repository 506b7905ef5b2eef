# Two targets, `operator` and `runtime`. `make images` builds and pushes both; see docs/install.md.

# Any image with pip, and Python 3.11 or later for the operator's kopf. The runtime needs only 3.10.
ARG BASE=python:3.12-slim
# The runtime may stand on another, such as one that already holds torch.
ARG RUNTIME_BASE=${BASE}

# Lists the dependencies apart from the source, so that their layers outlive changes to it.
FROM ${BASE} AS wheel
ARG PIP_OPTIONS=""
# The package's extras that the runtime image gets, such as "s3 huggingface quantize".
ARG EXTRAS="s3"
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY core core
COPY operator operator
COPY runtime runtime
COPY hack/requirements.py hack/
RUN python -m pip wheel --no-cache-dir --no-deps --wheel-dir /out ${PIP_OPTIONS} . \
 && python hack/requirements.py /out/*.whl operator > /out/operator.txt \
 && for extra in runtime ${EXTRAS}; do python hack/requirements.py /out/*.whl "$extra"; done > /out/runtime.txt

FROM ${BASE} AS operator
ARG PIP_OPTIONS=""
USER 0
ENV PIP_NO_CACHE_DIR=1 PIP_BREAK_SYSTEM_PACKAGES=1 PIP_ROOT_USER_ACTION=ignore PYTHONUNBUFFERED=1
COPY --from=wheel /out/operator.txt /opt/hetpipe/
RUN python -m pip install ${PIP_OPTIONS} -r /opt/hetpipe/operator.txt
COPY --from=wheel /out/*.whl /opt/hetpipe/
RUN python -m pip install --no-deps --no-index /opt/hetpipe/*.whl
ENV USER=hetpipe HOME=/tmp
USER 65532:65532
ENTRYPOINT ["python", "-m", "hetpipe_operator"]

FROM ${RUNTIME_BASE} AS runtime
ARG PIP_OPTIONS=""
# pip's arguments for a torch build. Empty keeps the base image's torch, or takes the tested release if it has none.
ARG TORCH=""
USER 0
ENV PIP_NO_CACHE_DIR=1 PIP_BREAK_SYSTEM_PACKAGES=1 PIP_ROOT_USER_ACTION=ignore PYTHONUNBUFFERED=1
COPY constraints.txt /opt/hetpipe/
RUN if [ -n "${TORCH}" ]; then python -m pip install ${PIP_OPTIONS} ${TORCH}; \
    elif ! python -m pip show -q torch; then python -m pip install ${PIP_OPTIONS} -c /opt/hetpipe/constraints.txt torch; fi
COPY --from=wheel /out/runtime.txt /opt/hetpipe/
RUN python -m pip install ${PIP_OPTIONS} -r /opt/hetpipe/runtime.txt
# The official Python images hold no bytecode of the standard library, so every pod would compile it as it starts.
RUN python -c "import compileall, re, sysconfig; \
compileall.compile_dir(sysconfig.get_path('stdlib'), rx=re.compile('/(site-packages|tests?)/'), quiet=2)"
# GKE mounts the driver there, and unlike NVIDIA's container runtime does not tell the loader.
ENV LD_LIBRARY_PATH=${LD_LIBRARY_PATH:+${LD_LIBRARY_PATH}:}/usr/local/nvidia/lib:/usr/local/nvidia/lib64
# A task's code goes here, by COPY or as a mounted ConfigMap.
WORKDIR /app
ENV USER=hetpipe HOME=/tmp PYTHONPATH=/app
COPY --from=wheel /out/*.whl /opt/hetpipe/
RUN python -m pip install --no-deps --no-index /opt/hetpipe/*.whl
USER 65532:65532
ENTRYPOINT []
CMD ["hetpipe", "--help"]
