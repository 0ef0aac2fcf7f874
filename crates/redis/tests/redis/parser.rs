//! The parser, on any input cut in any way.

use bytes::{Bytes, BytesMut};
use fastrand::Rng;
use skerry_redis::{Parser, ProtocolError};

type Parsed = (Vec<Vec<Bytes>>, Option<ProtocolError>);

fn parse(input: &[u8], piece: usize) -> Parsed {
    let (mut parser, mut buffer, mut requests) = (Parser::default(), BytesMut::new(), Vec::new());
    for piece in input.chunks(piece) {
        buffer.extend_from_slice(piece);
        while let Some(next) = parser.next(&mut buffer).transpose() {
            match next {
                Ok(request) => requests.push(request),
                Err(error) => return (requests, Some(error)),
            }
        }
    }
    (requests, None)
}

fn noise(random: &mut Rng, longest: usize) -> Bytes {
    let symbols = b"**$$\r\n\r\n0112-a \"'\\x\xff";
    (0..random.usize(..=longest))
        .map(|_| *random.choice(symbols).unwrap())
        .collect()
}

#[test]
fn requests_come_back_whole_however_they_are_cut() {
    let mut random = Rng::with_seed(1);
    for _ in 0..1_000 {
        let mut request = || {
            (0..random.usize(1..5))
                .map(|_| noise(&mut random, 12))
                .collect()
        };
        let requests: Vec<Vec<Bytes>> = vec![request(), request(), request()];

        let mut input = Vec::new();
        for request in &requests {
            input.extend(format!("*0\r\n\r\n*{}\r\n", request.len()).bytes());
            for word in request {
                input.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
            }
        }
        assert_eq!(parse(&input, random.usize(1..40)), (requests, None));
    }
}

#[test]
fn garbage_never_panics_and_means_the_same_however_it_is_cut() {
    let mut random = Rng::with_seed(2);
    for _ in 0..20_000 {
        let start = random
            .choice([&b""[..], b"*2\r\n", b"*2\r\n$1\r\n"])
            .unwrap();
        let input = [start, &noise(&mut random, 40)].concat();
        assert_eq!(parse(&input, 1), parse(&input, 100));
    }
}

#[test]
fn inline_commands_are_quoted_as_in_redis() {
    let (requests, _) = parse(b"  set \"a\\x41\\n\\\"\" 'b\\'\\n' \"\"\r\n", 1);
    assert_eq!(requests, [["set", "aA\n\"", "b'\\n", ""]]);
    assert_eq!(parse(b"\"a\"b\n", 1).1, Some(ProtocolError::Quotes));
}
