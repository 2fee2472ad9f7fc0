//! A session: the keys of one user's connection, and the encryption (sealing) of its frames with
//! ChaCha20-Poly1305.
//!
//! A frame's nonce is its number, whose low 20 bits are in the header, so the nonce costs no bytes. A
//! retransmission has the same number and content as the first copy, and so the same ciphertext.

use padsm_phy::frame::Kind;
use snow::StatelessTransportState;

use crate::mode::Label;

/// The size of the authentication tag that encryption adds to a frame.
pub const TAG_BYTES: usize = 16;

/// Which end of a link this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Station,
    Terminal,
}

pub struct Session {
    /// The session's id. It is sent unencrypted, to tell this session's frames from others before they are
    /// decrypted.
    pub id: u16,
    role: Role,
    /// The cipher, or `None` on an open (unencrypted) link. Each direction has its own key.
    cipher: Option<StatelessTransportState>,
}

/// The nonce of a frame. Data frames and control frames are numbered separately, so the kind is part of the
/// nonce.
fn nonce(kind: Kind, number: u64) -> u64 {
    number << 1 | u64::from(kind != Kind::Data)
}

impl Session {
    pub fn new(id: u16, role: Role, cipher: Option<StatelessTransportState>) -> Self {
        Self { id, role, cipher }
    }

    /// Encrypts `plain` as frame `number` on the link of `user`. Returns the header fields and the encrypted
    /// body.
    pub fn seal(&self, kind: Kind, user: u8, number: u64, plain: &[u8]) -> (Label, Vec<u8>) {
        let label = Label::new(kind, user, self.role, self.id, number);
        let Some(cipher) = &self.cipher else { return (label, plain.into()) };
        let mut sealed = vec![0; plain.len() + TAG_BYTES];
        cipher
            .write_message_with_additional_data(nonce(kind, number), &[user], plain, &mut sealed)
            .expect("a frame is shorter than a Noise message");
        (label, sealed)
    }

    /// The length of the plaintext in an encrypted body.
    pub fn plain_length(&self, sealed: &[u8]) -> usize {
        sealed.len() - if self.cipher.is_some() { TAG_BYTES } else { 0 }
    }

    /// Decrypts a frame from the peer. Returns `None` unless the peer encrypted it in this session as frame
    /// `number`.
    pub fn open(&self, label: Label, number: u64, sealed: &[u8]) -> Option<Vec<u8>> {
        let mut plain = (label.session == self.id).then(|| sealed.to_vec())?;
        if let Some(cipher) = &self.cipher {
            let nonce = nonce(label.kind, number);
            let length =
                cipher.read_message_with_additional_data(nonce, &[label.user], sealed, &mut plain).ok()?;
            plain.truncate(length);
        }
        Some(plain)
    }
}
