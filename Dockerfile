# One host of docker-compose.yml. BASE is any Debian image with Python 3.10+, its headers and venv.
ARG BASE=python:3.12-slim

FROM ${BASE} AS build
# g++ is for pymetis, which has no wheel for Linux on ARM.
RUN apt-get update && apt-get install -y --no-install-recommends gcc g++ libc6-dev
# The dependencies come first, so that a change to the source does not fetch them again.
RUN python3 -m venv /opt/dkz \
    && /opt/dkz/bin/pip install --no-cache-dir \
    numpy scipy mpi4py pymetis threadpoolctl chardet mpich h5py matplotlib pyarrow openpyxl
COPY pyproject.toml setup.py MANIFEST.in README.md /source/
COPY dkz_mpi /source/dkz_mpi
RUN /opt/dkz/bin/pip install --no-cache-dir "/source[mpich,hdf5,plot,tables]"

FROM ${BASE}
# Installing the server makes host keys. They go in the same step, so that no layer has them.
RUN apt-get update && apt-get install -y --no-install-recommends openssh-client openssh-server \
    && rm -rf /etc/ssh/ssh_host_* /var/lib/apt/lists/*
COPY --from=build /opt/dkz /opt/dkz
COPY docker/ssh_config docker/sshd_config /etc/ssh/
COPY docker/dkz-host /usr/local/bin/
COPY hostfiles/containers /etc/dkz-hosts

# The ranks' user has the numbers of the mounted folder's user, who then owns the results.
# It is never root, whose ssh server would need the capabilities that the containers drop.
ARG DKZ_UID=1000
ARG DKZ_GID=1000
RUN chmod a+r /etc/ssh/ssh_config /etc/ssh/sshd_config /etc/dkz-hosts \
    && chmod a+rx /usr/local/bin/dkz-host \
    && if [ "${DKZ_UID}" -eq 0 ]; then DKZ_UID=1000 DKZ_GID=1000; fi \
    && groupadd --non-unique --gid "${DKZ_GID}" dkz \
    && useradd --non-unique --no-log-init --uid "${DKZ_UID}" --gid dkz --create-home --password '*' dkz \
    && install -d -o dkz -g dkz /data /public-keys
USER dkz
ENV PATH=/opt/dkz/bin:${PATH}
WORKDIR /data
CMD ["dkz-host", "serve"]
