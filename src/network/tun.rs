//! Reads and writes a link's IP packets through a Linux TUN interface.

use padsm_common::error::{Error, Result, require};
use padsm_mac::application::Port;

/// The most bytes in the name of an interface on Linux.
const LONGEST_NAME: usize = 15;

pub fn open(name: &str) -> Result<Box<dyn Port>> {
    // Allow only plain characters: Linux would expand a `%d` in the name, and the error message below puts
    // the name into a shell command.
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-_.".contains(letter);
    require!(
        name.starts_with(char::is_alphanumeric) && name.len() <= LONGEST_NAME && name.chars().all(is_plain),
        "{name:?} cannot name an interface; use up to {LONGEST_NAME} letters, digits, hyphens, underscores \
         and dots, such as padsm0"
    );
    device::open(name)
}

#[cfg(all(target_os = "linux", feature = "tun"))]
mod device {
    use std::io::ErrorKind;

    use padsm_mac::application::{Arrival, ip_flow};
    use tun_rs::{DeviceBuilder, SyncDevice};

    use super::*;

    struct Tun {
        device: SyncDevice,
        /// The kernel's count of the interface's drops, when it was last read.
        drops: u64,
    }

    impl Tun {
        fn count_drops(&self) -> Option<u64> {
            crate::network::drops::of_tun(&self.device, &self.device.name().ok()?)
        }
    }

    pub fn open(name: &str) -> Result<Box<dyn Port>> {
        let device = DeviceBuilder::new().name(name).inherit_enable_state().build_sync().map_err(|error| {
            let advice = match error.kind() {
                ErrorKind::PermissionDenied => format!(
                    "that takes CAP_NET_ADMIN, so run padsm with sudo, or make the interface for yourself first \
                     with `sudo ip tuntap add dev {name} mode tun user $USER`. --udp needs no rights"
                ),
                ErrorKind::ResourceBusy => "another program has it open, so use another name".into(),
                ErrorKind::InvalidInput => "an interface of another kind has that name, so use another".into(),
                _ => "load the driver with `sudo modprobe tun`, give a container /dev/net/tun, or use --udp".into(),
            };
            Error::Invalid(format!("cannot open the TUN interface {name}: {error}; {advice}"))
        })?;
        device.set_nonblocking(true).map_err(Error::io(format!("cannot set up {name}")))?;
        let mut tun = Tun { device, drops: 0 };
        // Discard the initial drop count, because an existing interface may have drops from before this run.
        tun.take_drops();
        Ok(Box::new(tun))
    }

    impl Port for Tun {
        fn receive(&mut self, buffer: &mut [u8]) -> Result<Option<Arrival>> {
            match self.device.recv(buffer) {
                Ok(size) => Ok(Some(Arrival { size, flow: ip_flow(&buffer[..size]) })),
                Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
                Err(error) => {
                    Err(Error::io("cannot read the TUN interface, which may have been deleted")(error))
                }
            }
        }

        /// Returns `false` if the kernel refuses the packet: it is not an IP packet, or the interface is
        /// down.
        fn send(&mut self, packet: &[u8]) -> bool {
            self.device.send(packet).is_ok()
        }

        fn take_drops(&mut self) -> u64 {
            let drops = self.count_drops().unwrap_or(self.drops);
            drops.saturating_sub(std::mem::replace(&mut self.drops, drops))
        }
    }
}

#[cfg(not(all(target_os = "linux", feature = "tun")))]
mod device {
    use super::*;

    pub fn open(_: &str) -> Result<Box<dyn Port>> {
        Err(Error::Invalid("a TUN interface needs Linux, and padsm's feature `tun`; use --udp".into()))
    }
}
