# Run ops/container/build, which gathers root/: the binary and the shared libraries that it loads.
FROM scratch

COPY root/ /
COPY --chown=65532:65532 writable/ /

USER 65532:65532
ENV PATH=/usr/bin SKERRY_DATA_DIR=/data
# gRPC and peers, Redis, HTTP.
EXPOSE 7400 7500 7600
ENTRYPOINT ["/usr/bin/skerry"]
CMD ["--help"]
