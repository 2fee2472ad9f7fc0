//! The key exchange: Noise NNpsk0. The invitation is its first message, and the UE's reply its second.
//!
//! Both ends prove that they hold the pre-shared key, and both add a fresh X25519 key. So every session has its own
//! keys, and a restart cannot reuse a nonce. An open link exchanges the same messages in the clear.

use padsm_common::error::{Error, Result};
use snow::{Builder, HandshakeState};

use crate::key::{Credentials, Entropy, Key};
use crate::message::{Handshake, Invitation, Join, decode, encode};
use crate::session::{Role, Session};

const PATTERN: &str = "Noise_NNpsk0_25519_ChaChaPoly_BLAKE2s";
/// The bytes that Noise adds to a handshake message: a public key and an authentication tag.
const OVERHEAD: usize = 48;
/// An upper bound on the bytes of a reply to an invitation.
pub const LONGEST_JOIN: usize = OVERHEAD + 13;

/// One end's state during a handshake.
pub struct Exchange {
    /// The Noise handshake, or `None` on an open (unencrypted) link.
    noise: Option<Box<HandshakeState>>,
    /// A CRC of the messages so far, which gives the session its id.
    transcript: crc32fast::Hasher,
}

fn failure(error: snow::Error) -> Error {
    Error::Unfinished(format!("the key exchange failed: {error}"))
}

/// Starts a Noise handshake. The invitation's `pause` field is sent unencrypted, so it goes into the Noise
/// prologue, which authenticates it.
fn noise(key: &Key, entropy: &mut Entropy, role: Role, pause: u32) -> Result<Box<HandshakeState>> {
    let prologue = [&b"padsm link 1"[..], &pause.to_be_bytes()].concat();
    let seeded: Option<[u8; 32]> =
        matches!(entropy, Entropy::Seeded(_)).then(|| entropy.bytes()).transpose()?;
    let build = || {
        let mut builder = Builder::new(PATTERN.parse()?).psk(0, key.secret())?.prologue(&prologue)?;
        if let Some(ephemeral) = &seeded {
            builder = builder.fixed_ephemeral_key_for_testing_only(ephemeral);
        }
        if role == Role::Station { builder.build_initiator() } else { builder.build_responder() }
    };
    build().map(Box::new).map_err(failure)
}

impl Exchange {
    fn new(credentials: &mut Credentials, role: Role, pause: u32) -> Result<Self> {
        let noise = credentials.key.as_ref().map(|key| noise(key, &mut credentials.entropy, role, pause));
        Ok(Self { noise: noise.transpose()?, transcript: crc32fast::Hasher::new() })
    }

    fn write(&mut self, mut message: Vec<u8>) -> Result<Vec<u8>> {
        if let Some(noise) = &mut self.noise {
            let mut sealed = vec![0; message.len() + OVERHEAD];
            noise.write_message(&message, &mut sealed).map_err(failure)?;
            message = sealed;
        }
        self.transcript.update(&message);
        Ok(message)
    }

    /// Decrypts and decodes a handshake message. A message that fails to authenticate leaves the state
    /// unchanged.
    fn read<T: serde::de::DeserializeOwned>(&mut self, message: &[u8]) -> Option<T> {
        let mut plain = message.to_vec();
        if let Some(noise) = &mut self.noise {
            let length = noise.read_message(message, &mut plain).ok()?;
            plain.truncate(length);
        }
        decode(&plain).inspect(|_| self.transcript.update(message))
    }

    /// The base station's first step: starts a handshake. Also returns the body of the invitation's frame.
    pub fn invite(
        credentials: &mut Credentials,
        invitation: &Invitation,
        pause: u32,
    ) -> Result<(Self, Vec<u8>)> {
        let mut exchange = Self::new(credentials, Role::Station, pause)?;
        let message = exchange.write(encode(invitation))?;
        Ok((exchange, encode(&Handshake::Invitation { keyed: credentials.key.is_some(), pause, message })))
    }

    /// The UE's first step: reads an invitation. Returns `None` unless the invitation was made with this
    /// end's key.
    pub fn read_invitation(
        credentials: &mut Credentials,
        pause: u32,
        message: &[u8],
    ) -> Result<Option<(Self, Invitation)>> {
        let mut exchange = Self::new(credentials, Role::Terminal, pause)?;
        Ok(exchange.read(message).map(|invitation| (exchange, invitation)))
    }

    /// The UE's second step: returns the body of the frame that replies to the invitation.
    pub fn write_join(&mut self, join: &Join) -> Result<Vec<u8>> {
        Ok(encode(&Handshake::Join(self.write(encode(join))?)))
    }

    /// The base station's second step: reads a UE's reply. Returns `None` unless `message` replies to this
    /// exchange's invitation.
    pub fn read_join(&mut self, message: &[u8]) -> Option<Join> {
        self.read(message)
    }

    /// Turns a finished handshake into a session with its encryption keys.
    pub fn into_session(self, role: Role) -> Result<Session> {
        let cipher =
            self.noise.map(|noise| noise.into_stateless_transport_mode()).transpose().map_err(failure)?;
        Ok(Session::new(self.transcript.finalize() as u16, role, cipher))
    }
}
