autocmd BufRead,BufNewFile *.dops setfiletype dops
