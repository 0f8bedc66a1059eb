#!/bin/bash
# One process on each host of a Cloud TPU slice:  ./tpu_slice.sh NAME ZONE CASE OUTPUT
# Every host needs jaxcitcom with jax[tpu], and must reach CASE and OUTPUT on one shared file system.
set -eu

command=$(printf '%q ' jaxcitcom run "$3" --output "$4" --distributed auto --float32 --resume)
gcloud compute tpus tpu-vm ssh "$1" --zone="$2" --worker=all --command="$command"
