# Completion of gaugectl for bash. The binary works out the candidates, without touching a bus.

_gaugectl() {
    local kind answer program=${COMP_WORDS[0]/#\~/$HOME}
    COMPREPLY=()
    answer=$("$program" completions bash --line="${COMP_LINE:0:COMP_POINT}" \
        --rest="${COMP_LINE:COMP_POINT}" --breaks="$COMP_WORDBREAKS" 2>/dev/null) || return 0
    {
        read -r kind
        while IFS= read -r answer; do COMPREPLY+=("$answer"); done
    } <<<"$answer"
    case $kind in
    files) compopt -o default 2>/dev/null ;;
    open) compopt -o nospace 2>/dev/null ;;
    esac
    return 0
}

complete -F _gaugectl gaugectl
