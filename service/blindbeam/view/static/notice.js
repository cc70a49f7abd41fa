// What keeps the page from showing a cell, and what to do about it.

import { Problem } from "./api.js";
import { byId, setText } from "./text.js";

const notice = byId("notice");
const RETRY = "This page keeps trying.";

export function showNotice(headline, advice = "") {
  notice.hidden = !headline;
  setText(notice.firstElementChild, headline ?? "");
  setText(notice.lastElementChild, advice);
}

export function showFailure(error) {
  const said = `It says: ${error.message}.`;
  if (!(error instanceof Problem)) {
    console.error(error);
    showNotice("This page has failed.", `Reload it. The error was: ${error.message}`);
  } else if (!error.status || /^no replica/.test(error.message)) {
    showNotice(
      "The service does not answer.",
      `If it has stopped, start it with “blindbeam serve”. ${RETRY}`,
    );
  } else if (error.status !== 503) {
    showNotice("The service refused a request.", said);
  } else if (/^(starting|first start)/.test(error.message)) {
    showNotice("The service is starting.", `${said} Wait, and this page will follow.`);
  } else if (/redis|store/i.test(error.message)) {
    showNotice(
      "The store is down.",
      `${said} Check that Redis runs where BLINDBEAM_STORE_URL points. ${RETRY}`,
    );
  } else {
    showNotice("The service is not ready.", `${said} ${RETRY}`);
  }
}
