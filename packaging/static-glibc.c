/* Linked into a static glibc build. Left alone, that would load the modules that the router's /etc/nsswitch.conf names,
 * and those of another glibc can crash it. The sources below are built in since glibc 2.34. */

#include <nss.h>

#if !__GLIBC_PREREQ(2, 34)
#error "a static build needs glibc 2.34 or later; give packaging/tarball a musl target with --target"
#endif

__attribute__((constructor)) static void use_built_in_sources(void) {
    __nss_configure_lookup("hosts", "files dns");
    __nss_configure_lookup("passwd", "files");
}
