//! What the Rust client and a node say to each other, and how it is encoded.
//!
//! A client sends a `Vec<Call>` and gets [`Replies`]. An empty batch of calls is a ping: the node
//! answers it at once, which is how a client tells a busy node from a frozen one.

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use skerry_router::{NamespaceId, NodeId, Route};

use crate::{Reply, Timestamp};

/// The version of this encoding, which goes beside every payload.
pub const VERSION: u32 = 1;

/// The header of a stream that says who opens it. 0.1.0 sends none, and knows
/// [fewer refusals](crate::Refusal::at_level_one).
pub const ROLE: &str = "skerry-role";
/// A program's client.
pub const CLIENT: &str = "client";
/// The client inside a node.
pub const NODE: &str = "node";

/// A batch takes no more calls or replies once their encoded size has reached this.
pub const BATCH_BYTES: usize = 512 << 10;

/// The largest message of calls: a full batch and one more request, with room for framing.
pub const MAX_CALLS_BYTES: usize = BATCH_BYTES + (8 << 20) + (256 << 10);

/// The largest message that a client takes from a node.
pub const MAX_ANSWER_BYTES: usize = 256 << 20;

/// Who is speaking. An address may pass to another node, even one of another cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    /// The cluster's id.
    pub cluster: u128,
    /// The node.
    pub node: NodeId,
}

/// One batch from a node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Replies {
    /// Who sent it.
    pub origin: Origin,
    /// The cluster's clock, unless the nodes have yet to agree on it.
    pub clock: Option<Timestamp>,
    /// The replies. There are none in the answer to a ping.
    pub replies: Vec<Reply>,
}

/// What a node knows of where everything is. It may be out of date.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Topology {
    /// Who sent it.
    pub origin: Origin,
    /// The cluster's clock, unless the nodes have yet to agree on it.
    pub clock: Option<Timestamp>,
    /// The nodes that have not been removed, and their addresses.
    pub nodes: Vec<(NodeId, String)>,
    /// The namespaces that have not been dropped, by name. The directory's is not among them.
    pub namespaces: Vec<(String, NamespaceId)>,
    /// The routes, the directory's included, each with the node that probably leads. A group may
    /// appear twice: the higher generation wins.
    pub routes: Vec<(Route, Option<NodeId>)>,
}

/// Why a payload cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    /// It is of another version.
    #[error(
        "the other side speaks version {0} of the client protocol, and this side version \
         {VERSION}; upgrade the older one"
    )]
    Version(u32),
    /// It is not what its version promises.
    #[error("the message is malformed; check that the other side is Skerry")]
    Malformed,
}

/// The size of a value once it is encoded. It copies nothing.
pub fn encoded_size(value: &impl Serialize) -> usize {
    postcard::experimental::serialized_size(value).expect("every wire type can be encoded")
}

/// Encodes a payload of version [`VERSION`].
pub fn encode(value: &impl Serialize) -> Bytes {
    let buffer = Vec::with_capacity(encoded_size(value));
    postcard::to_extend(value, buffer)
        .expect("every wire type can be encoded")
        .into()
}

/// Decodes a whole payload.
pub fn decode<T: DeserializeOwned>(version: u32, bytes: &[u8]) -> Result<T, DecodeError> {
    if version != VERSION {
        return Err(DecodeError::Version(version));
    }
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Ok(value),
        _ => Err(DecodeError::Malformed),
    }
}

/// Cuts replies into batches by their encoded size, so that none outgrows a message.
pub fn cut(replies: Vec<Reply>) -> Vec<Vec<Reply>> {
    if encoded_size(&replies) <= BATCH_BYTES {
        return vec![replies];
    }

    let (mut batches, mut batch, mut bytes) = (Vec::new(), Vec::new(), 0);
    for reply in replies {
        if bytes >= BATCH_BYTES {
            batches.push(std::mem::take(&mut batch));
            bytes = 0;
        }
        bytes += encoded_size(&reply);
        batch.push(reply);
    }
    batches.push(batch);
    batches
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::{Answer, Call, Item, Outcome};

    fn reply(number: u64, value: Vec<u8>) -> Reply {
        let item = Item {
            value: value.into(),
            version: Timestamp(number),
            expires_at: None,
        };
        Reply {
            number,
            response: Ok(Outcome::One(Answer::Item(Some(item)))),
        }
    }

    #[test]
    fn replies_are_cut_by_encoded_size() {
        let replies: Vec<Reply> = (0..9).map(|n| reply(n, vec![0; 200 << 10])).collect();
        let batches = cut(replies.clone());

        assert_eq!(batches.iter().map(Vec::len).collect::<Vec<_>>(), [3, 3, 3]);
        assert_eq!(batches.concat(), replies);
    }

    #[test]
    fn another_version_is_named() {
        assert_eq!(decode::<Vec<Call>>(2, &[0]), Err(DecodeError::Version(2)));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn replies_survive_a_round_trip(number: u64, value: Vec<u8>) {
            let replies = vec![reply(number, value)];
            let bytes = encode(&replies);
            prop_assert_eq!(bytes.len(), encoded_size(&replies));
            prop_assert_eq!(decode(VERSION, &bytes), Ok(replies));
            prop_assert!(decode::<Vec<Reply>>(VERSION, &bytes[..bytes.len() - 1]).is_err());
        }

        #[test]
        fn garbage_never_panics(bytes in prop::collection::vec(0..6_u8, 0..64), noise: Vec<u8>) {
            for bytes in [bytes, noise] {
                let _ = decode::<Vec<Call>>(VERSION, &bytes);
                let _ = decode::<Replies>(VERSION, &bytes);
                let _ = decode::<Topology>(VERSION, &bytes);
            }
        }
    }
}
