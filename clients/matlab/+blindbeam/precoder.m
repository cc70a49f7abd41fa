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
common = complex(answer.common.real, answer.common.imag);
own = complex(answer.private.real, answer.private.imag);
% jsondecode gives one layer as a column and two as two rows, and users x layers x antennas for the users.
layers = 1 + ~isvector(common);
antennas = numel(common) / layers;
W = permute([reshape(common, 1, layers, antennas); reshape(own, [], layers, antennas)], [3, 1, 2]);
end
