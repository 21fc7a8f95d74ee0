# Completion of gaugectl for fish. The binary works out the candidates, without touching a bus.

function __gaugectl_complete
    set -l program (commandline --current-process --tokenize)[1]
    set program (string replace --regex '^~' $HOME -- $program)
    set -l line (commandline --current-process --cut-at-cursor | string collect)
    set -l rest (commandline --current-process | string collect | string sub --start (math (string length -- "$line") + 1))
    set -l answer (command $program completions fish --line="$line" --rest="$rest" 2>/dev/null)
    if test "$answer[1]" = files
        __fish_complete_path (commandline --current-token --cut-at-cursor)
    else if set -q answer[2]
        printf '%s\n' $answer[2..-1]
    end
end

complete --command gaugectl --no-files --arguments '(__gaugectl_complete)'
