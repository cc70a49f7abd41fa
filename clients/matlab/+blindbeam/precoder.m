function [W, answer] = precoder(url, rb, varargin)
%PRECODER Fetch the precoders for one resource block, counted from 0.
%   W = blindbeam.precoder(URL, RB) is antennas x (1 + users): the common precoder, then one for each
%   user. A user whose channel is the row h receives h * W, with no conjugate.
%   Name-value pairs add any parameter of GET /precoder, such as 'users', 'snr_db' or 'method'.
%
%   With 'layers', 2, W is antennas x (1 + users) x 2, a page for each layer. A user whose channel H is
%   its antennas x the cell's receives H * W(:, :, layer).
%
%   [W, ANSWER] = blindbeam.precoder(...) also gives the order of users and the predicted rates.

query = cell2struct([{rb}, varargin(2:2:end)], [{'rb'}, varargin(1:2:end)], 2);
answer = blindbeam.request(url, 'GET', '/precoder', query);
W = blindbeam.weights(answer);
end
