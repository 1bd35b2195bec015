# Sourced by the other scripts: `use_environment EXTRAS` makes .venv and installs the project in it.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

use_environment() {
    local venv="$root/.venv"
    local stamp="$venv/.installed-$1"
    [ -x "$venv/bin/python" ] || python3 -m venv "$venv"
    if ! cmp -s "$root/pyproject.toml" "$stamp"; then
        echo "Installing fastexp[$1] into $venv" >&2
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --editable "$root[$1]"
        cp "$root/pyproject.toml" "$stamp"
    fi
    export PATH="$venv/bin:$PATH"
}
