//! Tells a visitor that has left from one that has only finished sending.
//!
//! Both close their side of the connection, and the two look the same until something is sent to them: one that has
//! left answers with a reset. Every response begins with the same byte, so that byte is sent early to find out.

use std::{
    future::poll_fn,
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use parking_lot::Mutex;
use scaler_transport::Stream;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Instant, sleep},
};

/// Of `HTTP/1.1 200 OK`, and of every other status line.
const FIRST_BYTE: u8 = b'H';
/// A connection whose other side is closed is always readable, so a reset must be looked for.
const RESET_CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// In the middle of a response there is nothing to send early. If no more of it comes in this time, a visitor that has
/// closed its side is taken to have left.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(1);

/// A visitor's connection. hyper reads and writes one handle, and the same task watches another.
#[derive(Clone)]
pub(super) struct WatchedStream(Arc<Mutex<State>>);

struct State {
    stream: Box<dyn Stream>,
    /// What the watcher read while it looked for the end.
    read_ahead: Option<u8>,
    /// A request has arrived, and hyper has not yet been given its response.
    owes_response: bool,
    /// hyper has nothing that it is waiting to write.
    is_flushed: bool,
    /// The next byte that hyper writes has been sent already.
    sent_first_byte: bool,
    /// Something has been sent, or has waited to be, since the visitor closed its side.
    is_probed: bool,
}

impl WatchedStream {
    pub fn new(stream: Box<dyn Stream>) -> Self {
        Self(Arc::new(Mutex::new(State {
            stream,
            read_ahead: None,
            owes_response: false,
            is_flushed: true,
            sent_first_byte: false,
            is_probed: false,
        })))
    }

    /// Awaits the response to a request that has just arrived.
    pub async fn owing<T>(&self, response: impl Future<Output = T>) -> T {
        self.0.lock().owes_response = true;
        let response = response.await;
        self.0.lock().owes_response = false;
        response
    }

    /// Returns once the visitor has left. It must be polled after hyper, each time.
    pub async fn departure(&self) {
        if poll_fn(|context| self.0.lock().poll_end_of_input(context)).await.is_err() {
            return;
        }

        let give_up = Instant::now() + SILENCE_TIMEOUT;
        while self.0.lock().probe().is_ok() {
            if !self.0.lock().is_probed && Instant::now() >= give_up {
                return;
            }
            sleep(RESET_CHECK_INTERVAL).await;
        }
    }
}

impl State {
    /// The end cannot be seen behind input that hyper has yet to read.
    fn poll_end_of_input(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.read_ahead.is_some() {
            return Poll::Pending;
        }

        let mut byte = [0];
        let mut buffer = ReadBuf::new(&mut byte);
        ready!(Pin::new(&mut self.stream).poll_read(context, &mut buffer))?;
        self.read_ahead = buffer.filled().first().copied();
        if self.read_ahead.is_some() {
            // hyper may be waiting for this byte.
            context.waker().wake_by_ref();
            return Poll::Pending;
        }

        self.is_probed = false;
        Poll::Ready(Ok(()))
    }

    /// Fails if the connection has been reset.
    fn probe(&mut self) -> io::Result<()> {
        if !self.is_flushed {
            // hyper is waiting to write, so a reset will reach it.
            self.is_probed = true;
            return Ok(());
        }

        let mut context = Context::from_waker(Waker::noop());
        if self.owes_response && !self.sent_first_byte {
            // If there is no room for the byte, what fills the connection serves as well.
            self.is_probed = true;
            self.sent_first_byte =
                Pin::new(&mut self.stream).poll_write(&mut context, &[FIRST_BYTE])? == Poll::Ready(1);
        }
        // Writing nothing sends nothing, but it reports a reset.
        let _ = Pin::new(&mut self.stream).poll_write(&mut context, &[])?;
        Ok(())
    }
}

impl AsyncRead for WatchedStream {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let mut state = self.0.lock();
        if let Some(byte) = state.read_ahead.take_if(|_| buffer.remaining() > 0) {
            buffer.put_slice(&[byte]);
            // Without what follows it, an upload would pass a byte at a time. A failure ends the next read too.
            let _ = Pin::new(&mut state.stream).poll_read(context, buffer);
            return Poll::Ready(Ok(()));
        }
        Pin::new(&mut state.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for WatchedStream {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut state = self.0.lock();
        state.is_flushed = false;
        state.is_probed = true;

        if state.sent_first_byte
            && let Some(first) = slices.iter().find_map(|slice| slice.first())
        {
            debug_assert_eq!(*first, FIRST_BYTE);
            state.sent_first_byte = false;
            return Poll::Ready(Ok(1));
        }
        Pin::new(&mut state.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.0.lock().stream.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.0.lock();
        ready!(Pin::new(&mut state.stream).poll_flush(context))?;
        state.is_flushed = true;
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().stream).poll_shutdown(context)
    }
}
