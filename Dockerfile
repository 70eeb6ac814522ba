# The knell command alone. It needs no base image:
#
#   GOOS=linux ./task dist && docker build -t knell .
#
# The image has no certificate authorities. For TLS, mount a PEM file and name it
# with --redis-ca or --nats-ca.
FROM scratch
COPY dist/knell /knell
# Embedded servers need a directory that the user can write, and a copy is the
# only way to make one without a shell.
COPY --chown=65532:65532 LICENSE /data/
ENV TMPDIR=/data
USER 65532:65532
EXPOSE 7480
ENTRYPOINT ["/knell"]
CMD ["--help"]
