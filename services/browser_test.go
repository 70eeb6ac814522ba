package services

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/browser"
	"github.com/chromedp/chromedp"

	"github.com/knell/knell/internal/api"
	"github.com/knell/knell/internal/testkit/testenv"
)

// tab is a page in headless Chromium.
type tab struct {
	t   *testing.T
	ctx context.Context
}

func needBrowser(t *testing.T) string {
	return needProgram(t, "chromium", "chromium-browser", "google-chrome",
		"/Applications/Chromium.app/Contents/MacOS/Chromium", "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome")
}

// openBrowser starts a browser that can reach nothing but loopback. It needs no
// sandbox, which containers seldom allow, since it loads only the test's pages.
func openBrowser(t *testing.T, program string) tab {
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(program), chromedp.NoSandbox, chromedp.DisableGPU, chromedp.WindowSize(1280, 1100),
		chromedp.Flag("disable-background-networking", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("no-proxy-server", true), chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	ctx, timeUp := context.WithTimeout(context.Background(), 5*time.Minute)
	ctx, stop := chromedp.NewExecAllocator(ctx, options...)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(func() { closeTab(); stop(); timeUp() })
	check(t, chromedp.Do(ctx))
	return tab{t, ctx}
}

func (b tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, testenv.Patience)
	defer cancel()
	check(b.t, chromedp.Do(ctx, steps...))
}

func (b tab) eval(script string) string {
	b.t.Helper()
	return must(chromedp.Run(b.ctx, chromedp.Evaluate[string]("(async () => String(await ("+script+")))()", chromedp.EvalAwaitPromise)))(b.t)
}

// click goes by the element and not by its place, which live tables above it may shift.
func (b tab) click(selector string) {
	b.t.Helper()
	b.shows(selector)
	b.eval(fmt.Sprintf("document.querySelector(%q).click()", selector))
}

func (b tab) enter(selector, text string) {
	b.t.Helper()
	b.eval(fmt.Sprintf("document.querySelector(%q).value = %s", selector, api.Marshal(text)))
}

// shows waits until an element is visible and has each text.
func (b tab) shows(selector string, texts ...string) {
	b.t.Helper()
	testenv.EventuallyNoError(b.t, selector, func() error {
		got := b.eval(fmt.Sprintf("[...document.querySelectorAll(%q)].filter(e => e.checkVisibility()).map(e => e.textContent)", selector))
		for _, text := range texts {
			if !strings.Contains(got, text) {
				return fmt.Errorf("%q is not in %q", text, got)
			}
		}
		return nil
	})
}

func (b tab) inspect(by, text string, want ...string) {
	b.t.Helper()
	b.enter("#inspect-by", by)
	b.enter("#inspect-text", text)
	b.click("#inspect button")
	b.shows("#inspection", want...)
}

// watchConsole fails the test for an exception, or a breach of the page's policy.
func (b tab) watchConsole() {
	ctx, cancel := context.WithCancel(b.ctx)
	messages, done := chromedp.Console(ctx), make(chan struct{})
	go func() {
		defer close(done)
		for m, err := range messages {
			if err != nil {
				return
			}
			if m.IsException() || m.Source == "security" {
				b.t.Errorf("console: %v", m)
			}
		}
	}()
	b.t.Cleanup(func() { cancel(); <-done })
}

func denyDownloads(ctx context.Context, _ *chromedp.Target) (chromedp.Void, error) {
	_, err := chromedp.CallBrowser(ctx, browser.SetDownloadBehavior, browser.SetDownloadBehaviorParams{Behavior: "deny"})
	return chromedp.Void{}, err
}
