# The rules of the miniature framework, from unpacking to staging. They follow framework.mk.

.if !defined(INOPTIONSMK) && !defined(BEFOREPORTMK)
DISTDIR?=	/usr/distfiles
TAR?=		/usr/bin/tar
SED?=		/usr/bin/sed
EXTRACT_CMD?=	${TAR}
EXTRACT_BEFORE_ARGS?=	-xf
STAGEDIR=	${WRKDIR}/stage
TMPPLIST=	${WRKDIR}/.plist

_EXTRACT_REAL_SEQ=	do-extract
.  if target(post-extract)
_EXTRACT_REAL_SEQ+=	post-extract
.  endif
_CONFIGURE_REAL_SEQ=	do-configure
_BUILD_REAL_SEQ=	do-build
_STAGE_REAL_SEQ=	do-install

do-extract:
	@cd ${WRKDIR} && for name in ${EXTRACT_ONLY}; do \
		${EXTRACT_CMD} ${EXTRACT_BEFORE_ARGS} ${DISTDIR}/$$name ${EXTRACT_AFTER_ARGS}; done

do-patch:
	@cd ${PATCH_WRKSRC} && for file in ${PATCHDIR}/patch-* ${DFLY_PATCHDIR}/patch-*; do \
		[ ! -f $$file ] || patch ${PATCH_ARGS} <$$file; done

do-configure:
	cd ${WRKSRC} && ./configure

do-build:
	cd ${WRKSRC} && CC=${CC:Q} CFLAGS=${CFLAGS:Q} ${MAKE}

do-install:
	@mkdir -p ${STAGEDIR}${PREFIX}/bin
	@printf '%s\n' ${PLIST_FILES} >${TMPPLIST}
	cd ${WRKSRC} && ${MAKE} install DESTDIR=${STAGEDIR}${PREFIX}

.  for stage earlier in extract . patch extract configure patch build configure stage build
${stage:tu}_COOKIE=	${WRKDIR}/.${stage}-done
.PHONY: ${stage}
.    if exists(${${stage:tu}_COOKIE})
${stage}:
.    else
${stage}: ${earlier:N.} ${_${stage:tu}_REAL_SEQ}
	@touch ${${stage:tu}_COOKIE}
.    endif
.  endfor
.endif
