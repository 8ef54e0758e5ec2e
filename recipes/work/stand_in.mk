# The rest of the stand-in's sys.mk, after the platform values. _TOOLS is the folder of its programs.

.SHELL: name=sh path=${_TOOLS}/sh
.MAKE:=			${_TOOLS}/make
MAKE:=			${.MAKE}

.for variable tool in FIND find GMAKE gmake GZCAT gzcat MKTEMP mktemp MTREE_CMD mtree SED sed \
	SHA256 sha256 STAT stat TAR tar UNZIP_CMD unzip UNZIP_NATIVE_CMD unzip XARGS xargs
${variable}?=		${_TOOLS}/${tool}
.endfor
SH?=			${_TOOLS:H}/sh
CHGRP?=			true
CHOWN?=			true
EXPR?=			expr
FMT_80?=		fmt -w 79
REALPATH?=		realpath

COPY?=			-c
STRIP?=			-s
ARFLAGS?=		-crD
LEX?=			lex
YACC?=			yacc

# The built-in rules, on which many small programs' Makefiles rely.
.SUFFIXES: .o .c .cc .cpp .cxx .C .s .S .y .l .sh

.c:
	${CC} ${CFLAGS} ${LDFLAGS} -o ${.TARGET} ${.IMPSRC} ${LDLIBS}
.cc .cpp .cxx .C:
	${CXX} ${CXXFLAGS} ${LDFLAGS} -o ${.TARGET} ${.IMPSRC} ${LDLIBS}
.c.o .s.o .S.o:
	${CC} ${CFLAGS} -c -o ${.TARGET} ${.IMPSRC}
.cc.o .cpp.o .cxx.o .C.o:
	${CXX} ${CXXFLAGS} -c -o ${.TARGET} ${.IMPSRC}
.y.c:
	${YACC} ${YFLAGS} -o ${.TARGET} ${.IMPSRC}
.l.c:
	${LEX} ${LFLAGS} -t ${.IMPSRC} >${.TARGET}
.sh:
	cp ${.IMPSRC} ${.TARGET} && chmod a+x ${.TARGET}

.include "${__MAKE_CONF}"
