# shellcheck shell=bash
# What the checks of the shell, fleet and install support share. They source it.

cd "$(dirname "$0")/.." || exit
project=$PWD
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export XDG_STATE_HOME=$scratch/state LC_ALL=C.UTF-8
unset GAUGECTL_BUS GAUGECTL_CHIP GAUGECTL_KEYS

die() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# Installs those of these Debian packages that are missing.
need_packages() {
    local package missing=()
    for package; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    apt-get -qq -o Acquire::Retries=3 update
    DEBIAN_FRONTEND=noninteractive apt-get -qq -o Acquire::Retries=3 -o DPkg::Lock::Timeout=300 \
        install --no-install-recommends "${missing[@]}" >/dev/null
}

# Puts this binary on the PATH as gaugectl.
use_binary() {
    [[ -x $1 ]] || die "$1 is not a binary that can be run"
    mkdir "$scratch/bin"
    ln -s "$1" "$scratch/bin/gaugectl"
    PATH=$scratch/bin:$PATH
}
