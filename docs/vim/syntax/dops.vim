" The syntax of overlay.dops: see overlay.dops(5).
if exists("b:current_syntax")
  finish
endif

" A keyword is a whole word, so that the `file` in files/a or Makefile is none.
syntax iskeyword 33,36-59,61-91,93-126

syntax match dopsDirective "^\s*\<\%(port\|type\|reason\|maintainer\|target\)\>"
syntax match dopsOp "^\s*mk\s\+\%(set\|eval\|shell\|unset\|add\|remove\|bump\)\>"
syntax match dopsOp "^\s*mk\s\+\%(disable-if\|replace-if\|ensure-include\|block\s\+set\)\>"
syntax match dopsOp "^\s*mk\s\+target\s\+\%(set\|append\|remove\|rename\)\>"
syntax match dopsOp "^\s*file\s\+\%(copy\|materialize\|remove\)\>"
syntax match dopsOp "^\s*text\s\+\%(line-remove\|line-insert-after\|replace-once\)\s\+file\>"
syntax match dopsOp "^\s*patch\s\+apply\>"
syntax keyword dopsKeyword anchor by condition exact from line on-missing to ->
syntax match dopsKeyword "\<contains\>"
syntax keyword dopsValue error warn noop mask dport lock
syntax match dopsBranch "@\%(any\|main\|\d\{4}Q[1-4]\)"

syntax match dopsComment "#.*" contains=@Spell
syntax region dopsString start=+"+ end=+"+ oneline contains=dopsEscape,dopsBadEscape
syntax match dopsBadEscape "\\." contained
syntax match dopsEscape +\\[\\"nt]+ contained
syntax region dopsHeredoc matchgroup=dopsTag start="<<'\z([^' ]\+\)'" end="^\z1\s*$"
syntax sync fromstart

highlight default link dopsDirective PreProc
highlight default link dopsOp Statement
highlight default link dopsKeyword Keyword
highlight default link dopsValue Constant
highlight default link dopsBranch Identifier
highlight default link dopsComment Comment
highlight default link dopsString String
highlight default link dopsEscape SpecialChar
highlight default link dopsBadEscape Error
highlight default link dopsHeredoc String
highlight default link dopsTag Delimiter

let b:current_syntax = "dops"
