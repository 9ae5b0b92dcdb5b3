//! Pauses each `bind` and `connect` of a process tree, to edit its address. All of this crate's `unsafe` is here.
//!
//! It is a convenience and no barrier: a call that cannot be read goes ahead unchanged.

use std::{
    io, mem,
    os::fd::{AsRawFd, FromRawFd, OwnedFd},
};

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, seccomp_data, seccomp_notif, sock_filter};

/// The kernel's `AUDIT_ARCH_*`. Both are little-endian, which the filter assumes.
const ARCHITECTURE: Option<u32> = if cfg!(target_arch = "x86_64") {
    Some(0xc000_003e)
} else if cfg!(target_arch = "aarch64") {
    Some(0xc000_00b7)
} else {
    None
};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Call {
    Bind { ipv6_only: bool },
    Connect,
}

pub(super) struct Interceptor(OwnedFd);

impl Interceptor {
    /// Covers every thread of this process, and all that they start.
    pub fn install() -> io::Result<Self> {
        let step = |code: u32, k: u32, jt, jf| sock_filter { code: code as u16, jt, jf, k };
        let load = |offset: usize| step(BPF_LD | BPF_W | BPF_ABS, offset as u32, 0, 0);
        let skip = |value: u32, if_equal, otherwise| step(BPF_JMP | BPF_JEQ | BPF_K, value, if_equal, otherwise);
        let argument = |index: usize| mem::offset_of!(seccomp_data, args) + index * size_of::<u64>();
        let mut steps = [
            load(mem::offset_of!(seccomp_data, arch)),
            skip(ARCHITECTURE.ok_or(io::ErrorKind::Unsupported)?, 0, 8),
            load(mem::offset_of!(seccomp_data, nr)),
            skip(libc::SYS_bind as u32, 7, 0),
            skip(libc::SYS_connect as u32, 6, 0),
            skip(libc::SYS_setsockopt as u32, 0, 4),
            load(argument(1)),
            skip(libc::IPPROTO_IPV6 as u32, 0, 2),
            load(argument(2)),
            skip(libc::IPV6_V6ONLY as u32, 1, 0),
            step(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0, 0),
            step(BPF_RET | BPF_K, libc::SECCOMP_RET_USER_NOTIF, 0, 0),
        ];
        let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
        let install = |more_flags: libc::c_ulong| {
            let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER
                | libc::SECCOMP_FILTER_FLAG_TSYNC
                | libc::SECCOMP_FILTER_FLAG_TSYNC_ESRCH
                | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW
                | more_flags;
            // SAFETY: the program and its steps outlive the call, which copies them.
            match unsafe { libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &program) } {
                -1 => Err(io::Error::last_os_error()),
                // SAFETY: the descriptor is new, so nothing else owns it.
                descriptor => Ok(Self(unsafe { OwnedFd::from_raw_fd(descriptor as i32) })),
            }
        };
        rustix::thread::set_no_new_privs(true)?;
        // Since Linux 5.19, a signal can be kept from resuming a caller whose address is being edited.
        install(libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV).or_else(|_| install(0))
    }

    /// `edit` returns whether it changed the address. It must itself neither bind nor connect.
    pub fn serve(&self, mut edit: impl FnMut(Call, &mut [u8]) -> bool) {
        // The descriptor on which IPV6_V6ONLY was last set, which a server does just before it binds.
        let mut ipv6_only = None;
        loop {
            // SAFETY: the structure holds only integers, and the kernel wants it zeroed.
            let mut notice: seccomp_notif = unsafe { mem::zeroed() };
            // SAFETY: this request fills in a `seccomp_notif`.
            if unsafe { libc::ioctl(self.0.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_RECV, &mut notice) } != 0 {
                match io::Error::last_os_error().raw_os_error() {
                    Some(libc::EINTR | libc::ENOENT) => continue,
                    _ => return,
                }
            }
            let [descriptor, address, _, option, ..] = notice.data.args;
            if notice.data.nr == libc::SYS_setsockopt as i32 {
                let mut value = [0; size_of::<libc::c_int>()];
                ipv6_only = (read(&notice, option, &mut value) && value != [0; 4]).then_some(descriptor);
            } else {
                let is_bind = notice.data.nr == libc::SYS_bind as i32;
                let ipv6_only = ipv6_only.take_if(|last| *last == descriptor).is_some();
                let call = if is_bind { Call::Bind { ipv6_only } } else { Call::Connect };
                self.edit_address(&notice, address, |address| edit(call, address));
            }
            let flags = libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32;
            let mut answer = libc::seccomp_notif_resp { id: notice.id, val: 0, error: 0, flags };
            // SAFETY: this request reads a `seccomp_notif_resp`. It fails only if the caller has stopped waiting.
            unsafe { libc::ioctl(self.0.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SEND, &mut answer) };
        }
    }

    fn edit_address(&self, notice: &seccomp_notif, pointer: u64, edit: impl FnOnce(&mut [u8]) -> bool) {
        let mut buffer = [0; size_of::<libc::sockaddr_in6>()];
        let length = buffer.len().min(notice.data.args[2] as libc::socklen_t as usize);
        let address = &mut buffer[..length];
        if read(notice, pointer, address) && edit(address) && self.is_waiting(notice) {
            let (ours, theirs) = spans(address, pointer);
            // SAFETY: the caller is paused in a call to which it lent these bytes, and they remain a valid address.
            unsafe { libc::process_vm_writev(notice.pid as i32, &ours, 1, &theirs, 1, 0) };
        }
    }

    fn is_waiting(&self, notice: &seccomp_notif) -> bool {
        // SAFETY: this request reads a `u64`.
        unsafe { libc::ioctl(self.0.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_ID_VALID, &notice.id) == 0 }
    }
}

/// Fills the buffer from the caller's memory, and returns whether it could.
fn read(notice: &seccomp_notif, pointer: u64, buffer: &mut [u8]) -> bool {
    let (ours, theirs) = spans(buffer, pointer);
    // SAFETY: `ours` is the buffer, and the kernel checks `theirs`.
    unsafe { libc::process_vm_readv(notice.pid as i32, &ours, 1, &theirs, 1, 0) == ours.iov_len as isize }
}

fn spans(buffer: &mut [u8], pointer: u64) -> (libc::iovec, libc::iovec) {
    let span = |iov_base, iov_len| libc::iovec { iov_base, iov_len };
    let length = buffer.len();
    (span(buffer.as_mut_ptr().cast(), length), span(pointer as *mut _, length))
}
