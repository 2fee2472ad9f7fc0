//! Where packets enter and leave the host: a TUN interface, or UDP sockets.

#[cfg(target_os = "linux")]
mod drops;
mod tun;
mod udp;

use std::fmt;
use std::net::SocketAddr;

use padsm_common::error::{Error, Result};
use padsm_mac::application::Port;

/// Where one end of a link takes packets from, and puts those that came over the air.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Interface {
    /// IP packets, through the TUN interface of this name. It needs Linux and the feature `tun`.
    ///
    /// The interface is made unless it exists. It is given no address or route, and is not brought up.
    Tun(String),
    /// Datagrams. Those that come to the first address cross the air, and those from the air go to the second.
    Udp(SocketAddr, SocketAddr),
}

impl Interface {
    /// Reads `LISTEN,FORWARD`, as `--udp` does. A port alone is one on loopback.
    ///
    /// ```
    /// # use padsm::jobs::Interface;
    /// assert_eq!(Interface::udp("5000,[::1]:5001")?.to_string(), "UDP from 127.0.0.1:5000, and to [::1]:5001");
    /// # Ok::<(), padsm::Error>(())
    /// ```
    ///
    /// # Errors
    /// If these are not two addresses with ports.
    pub fn udp(addresses: &str) -> Result<Self, Error> {
        udp::parse(addresses).map(|[listen, forward]| Self::Udp(listen, forward))
    }

    pub(crate) fn tun_name(&self) -> Option<&str> {
        if let Self::Tun(name) = self { Some(name) } else { None }
    }

    pub(crate) fn open(&self) -> Result<Box<dyn Port>> {
        match self {
            Self::Tun(name) => tun::open(name),
            Self::Udp(listen, forward) => udp::open(*listen, *forward),
        }
    }
}

impl fmt::Display for Interface {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Tun(name) => write!(formatter, "TUN interface {name}"),
            Self::Udp(listen, forward) => write!(formatter, "UDP from {listen}, and to {forward}"),
        }
    }
}
