#!/usr/bin/env bash
# The ablation behind the training defaults: one setting changed at a time, over two seeds.
# Usage: experiments/ablation.sh OUT [overrides, such as hydra/launcher=joblib]
set -euo pipefail
out=$1
shift

sweep() {
    rarecontrol -m problem=double_well 'methods=[neural]' train.steps=400 \
        paths=2048 seed=0,1 sva.paths=0 adversary=false figures=false "out=$out/$1" "${@:2}"
}

sweep defaults "$@"  # where base=auto chooses none
sweep base train.base=g1,g2 "$@"
sweep twist train.twisted=false "$@"
sweep exploration train.exploration=0 "$@"
sweep anneal train.anneal=10 "$@"
sweep width train.width=16,64 "$@"
rarecontrol report "$out"
